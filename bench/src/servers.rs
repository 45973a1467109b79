//! Starts Windrose and the other name servers on CPU 0, each with one thread for queries.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use windrose_harness::{Process, TestDir, TestQuery, ZONE_HEAD, exchange, free_port, wait_until};

use crate::configs::{self, Launch};
use crate::generator::QueryKind;
use crate::geography;
use crate::rig::{Fleet, run_command};
use crate::workload::NAME;

/// The path of the binary that is measured.
pub const WINDROSE: &str = env!("CARGO_BIN_EXE_windrose");

/// A name server to measure, or a variant of Windrose's configuration.
#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Windrose,
    /// Uses plain threads instead of io_uring.
    WindroseOnThreads,
    /// Joins a fleet whose NATS server and second node run on CPU 1.
    WindroseInFleet,
    /// Steers with `fastest`, and reflects the default share of queries.
    WindroseWithReflection,
    /// Steers with `fastest`, and reflects a share of 0.
    WindroseWithoutReflection,
    /// Writes the query log with its default settings.
    WindroseWithQueryLog,
    WindroseWithDnstap,
    WindroseWithoutHistory,
    /// Has a rate limit that is too high for the generator to reach.
    WindroseWithRrl,
    WindroseWithoutRrl,
    /// The binary at this path.
    OtherBuild(&'static str),
    Unbound,
    Gdnsd,
    Knot,
    PowerDns,
    Nsd,
}

/// How the server answers for [`NAME`].
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Steering {
    /// The answer comes from `records` or `sections`.
    #[default]
    None,
    /// The answer is one of eight addresses, chosen by weight.
    Weighted,
    /// The answer is the nearest of eight sites. Only Windrose and gdnsd are configured for this.
    Nearest,
}

/// What a server serves in addition to the zone's SOA and NS records, and how it is queried.
#[derive(Clone, Copy, Default)]
pub struct ServerConfig<'a> {
    pub steering: Steering,
    pub query_kind: QueryKind,
    /// The source address of the queries, if it is not loopback.
    pub source: Option<Ipv4Addr>,
    /// If this is set, Windrose and Unbound run as caching forwarders to it.
    pub upstream: Option<SocketAddr>,
    /// Further lines of the zone file.
    pub records: &'a str,
    /// Further sections of Windrose's configuration. Any keys at the start belong to `[server]`.
    pub sections: &'a str,
    /// The names and contents of further files.
    pub files: &'a [(&'a str, &'a [u8])],
}

/// A running name server, which is stopped when this is dropped.
pub struct Server {
    pub process: Process,
    pub address: SocketAddr,
    /// The time from starting the program to its first answer.
    pub ready_after: Duration,
    pub directory: TestDir,
    _fleet: Option<Fleet<1>>,
}

impl Server {
    /// Runs a `windrose` command against this server, and panics if it fails.
    pub fn command(&self, arguments: &[&str]) {
        let output = Command::new(WINDROSE)
            .args(arguments)
            .current_dir(self.directory.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Returns the value of a series in `/metrics`.
    pub fn metric(&self, series: &str) -> f64 {
        let admin = self.directory.read("state/admin.address");
        let mut stream = TcpStream::connect(admin.lines().next().unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();

        let page = std::io::read_to_string(stream).unwrap();
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap()
    }
}

impl Program {
    /// Returns the program's name in the tables of results.
    pub fn label(self) -> &'static str {
        match self {
            Self::Windrose => "Windrose",
            Self::WindroseOnThreads => "Windrose, plain threads",
            Self::WindroseWithReflection => "Windrose, `fastest`, reflection on",
            Self::WindroseWithoutReflection => "Windrose, `fastest`, share 0",
            Self::WindroseInFleet => "Windrose, in a fleet",
            Self::WindroseWithQueryLog => "Windrose, history and query log",
            Self::WindroseWithDnstap => "Windrose, history and dnstap of all",
            Self::WindroseWithoutHistory => "Windrose, history off",
            Self::WindroseWithRrl => "Windrose, rate limit on",
            Self::WindroseWithoutRrl => "Windrose, rate limit off",
            Self::OtherBuild(path) => path,
            Self::Unbound => "Unbound",
            Self::Gdnsd => "gdnsd",
            Self::Knot => "Knot",
            Self::PowerDns => "PowerDNS",
            Self::Nsd => "NSD",
        }
    }

    /// Starts the program, and waits for its first answer.
    pub fn start(self, config: ServerConfig) -> Server {
        let directory = TestDir::default();
        let port = free_port();
        for (name, bytes) in config.files {
            directory.write(name, bytes);
        }
        if config.steering == Steering::Nearest {
            directory.write("geoip/city.mmdb", &*geography::DATABASE);
        }

        let fleet = (self == Self::WindroseInFleet).then(|| Fleet::serve(config.sections));
        let launch = self.write_config(&directory, port, config, fleet.as_ref());

        let steered_record =
            if config.steering == Steering::None { "" } else { launch.steered_record.as_str() };
        let zone = format!("{ZONE_HEAD}{}{steered_record}\n", config.records);
        directory.write("zones/example.com", zone);
        if self == Self::PowerDns && config.query_kind == QueryKind::Dnssec {
            create_powerdns_keys(&directory);
        }

        let mut command = Command::new("taskset");
        command.args(["-c", "0"]).args(launch.command).current_dir(directory.path());
        let started = Instant::now();
        let mut process = Process::spawn(&mut command, &directory.path().join("log"));

        let address = (Ipv4Addr::LOCALHOST, port).into();
        let query = TestQuery { flags: 0x0100, ..TestQuery::new(NAME, RecordType::A) }.bytes();
        wait_until("the server answers", || {
            assert!(process.is_running(), "{} has exited", self.label());
            exchange(address, &query, Duration::from_millis(100))
                .and_then(|bytes| Message::from_vec(&bytes).ok())
                .is_some_and(|reply| !reply.answers.is_empty())
        });
        Server { process, address, ready_after: started.elapsed(), directory, _fleet: fleet }
    }

    /// Writes the program's configuration files into `directory`.
    fn write_config(
        self,
        directory: &TestDir,
        port: u16,
        config: ServerConfig,
        fleet: Option<&Fleet<1>>,
    ) -> Launch {
        let is_steered = config.steering != Steering::None;
        let is_signed = config.query_kind == QueryKind::Dnssec;
        let windrose_with = |sections: &str| {
            configs::windrose(directory, port, ServerConfig { sections, ..config }, "io-uring")
        };

        match self {
            Self::Windrose => windrose_with(config.sections),
            Self::WindroseOnThreads => configs::windrose(directory, port, config, "threads"),
            Self::WindroseInFleet => {
                let nats = fleet.unwrap().nats.address;
                let fleet_section = format!("[fleet]\nnats = \"{nats}\"\nnode = \"measured\"\n");
                windrose_with(&format!("{}{fleet_section}", config.sections))
            }
            Self::WindroseWithReflection | Self::WindroseWithoutReflection => {
                let sections = &reflection_sections(self == Self::WindroseWithReflection);
                let config = ServerConfig { sections, steering: Steering::None, ..config };
                configs::windrose(directory, port, config, "io-uring")
            }
            Self::WindroseWithQueryLog => windrose_with("[log.queries]\n"),
            Self::WindroseWithDnstap => windrose_with("[log.dnstap]\n"),
            Self::WindroseWithoutHistory => windrose_with("[history]\nenabled = false\n"),
            Self::WindroseWithRrl => windrose_with("[rate_limit]\nrate = 10000000\n"),
            Self::WindroseWithoutRrl => windrose_with("[rate_limit]\nenabled = false\n"),
            Self::OtherBuild(path) => {
                let mut launch = windrose_with(config.sections);
                launch.command[0] = path.into();
                launch
            }
            Self::Unbound => configs::unbound(directory, port, config.upstream.unwrap()),
            Self::Gdnsd => configs::gdnsd(directory, port, config.steering),
            Self::Knot => configs::knot(directory, port, is_steered, is_signed),
            Self::PowerDns => configs::powerdns(directory, port, is_signed),
            Self::Nsd => configs::nsd(directory, port),
        }
    }
}

/// Returns the configuration of a `fastest` service. The server is the reflector of the first site.
fn reflection_sections(is_reflecting: bool) -> String {
    let sites = geography::windrose_sections(NAME, "fastest");
    let sites = sites.replacen("location", "reflector = \"127.0.0.1\"\nlocation", 1);
    let share = if is_reflecting { "" } else { ", share = 0" };
    format!(
        "site = \"s0\"\n[latency]\nreflect = {{ zone = \"probe.example.com\"{share} }}\n{sites}"
    )
}

fn create_powerdns_keys(directory: &TestDir) {
    for arguments in [["create-bind-db", "keys.sqlite"], ["secure-zone", "example.com"]] {
        let mut command = Command::new("pdnsutil");
        command.arg("--config-dir=.").args(arguments).current_dir(directory.path());
        run_command(&mut command, true);
    }
}
