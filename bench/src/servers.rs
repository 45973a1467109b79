//! Starts Windrose and its peers on CPU 0, each with one thread for queries.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use windrose_harness::{Process, TestDir, TestQuery, ZONE_HEAD, exchange, free_port, wait_until};

use crate::generator::Asking;
use crate::geography;
use crate::rig::{Fleet, outputs};
use crate::setups::{gdnsd, knot, nsd, powerdns, unbound, windrose};
use crate::workload::NAME;

pub const WINDROSE: &str = env!("CARGO_BIN_EXE_windrose");

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Windrose,
    WindroseOnThreads,
    /// With a broker and a second node, on CPU 1.
    WindroseInFleet,
    /// This and the next steer by `fastest`.
    WindroseReflecting,
    WindroseMeasuring,
    /// With the query log on its defaults.
    WindroseLogging,
    WindroseWithDnstap,
    /// Without history.
    WindroseForgetting,
    /// With a rate limit that no flood here reaches, and with none.
    WindroseLimiting,
    WindroseUnlimited,
    Unbound,
    Gdnsd,
    Knot,
    PowerDns,
    Nsd,
}

/// How the benchmark's name is answered.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Steering {
    /// From `records` or `services`.
    #[default]
    None,
    /// With one of eight addresses, by weight.
    Weighted,
    /// With the nearest of eight sites. Only Windrose and gdnsd are set up for it.
    Nearest,
}

/// What is served besides the zone's SOA and name server.
#[derive(Clone, Copy, Default)]
pub struct Content<'a> {
    pub steering: Steering,
    pub asking: Asking,
    /// Where the queries come from, if not from loopback.
    pub source: Option<Ipv4Addr>,
    /// With it, Windrose and Unbound are caches.
    pub upstream: Option<SocketAddr>,
    pub records: &'a str,
    /// For Windrose alone. Keys at its start belong to `[server]`.
    pub services: &'a str,
    /// Further files, by name.
    pub files: &'a [(&'a str, &'a [u8])],
}

pub struct Server {
    pub process: Process,
    pub address: SocketAddr,
    /// From starting the program to its first answer.
    pub ready_after: Duration,
    pub folder: TestDir,
    _fleet: Option<Fleet<1>>,
}

impl Server {
    /// Runs a `windrose` command against it.
    pub fn command(&self, arguments: &[&str]) {
        let output = Command::new(WINDROSE)
            .args(arguments)
            .current_dir(self.folder.path())
            .output()
            .unwrap();
        assert!(output.status.success());
    }

    pub fn metric(&self, series: &str) -> f64 {
        let admin = self.folder.read("state/admin.address");
        let mut stream = TcpStream::connect(admin.lines().next().unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let page = std::io::read_to_string(stream).unwrap();
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap()
    }
}

impl Program {
    pub fn label(self) -> &'static str {
        match self {
            Self::Windrose => "Windrose",
            Self::WindroseOnThreads => "Windrose, plain threads",
            Self::WindroseReflecting => "Windrose, `fastest`, reflection on",
            Self::WindroseMeasuring => "Windrose, `fastest`, share 0",
            Self::WindroseInFleet => "Windrose, in a fleet",
            Self::WindroseLogging => "Windrose, history and query log",
            Self::WindroseWithDnstap => "Windrose, history and dnstap of all",
            Self::WindroseForgetting => "Windrose, history off",
            Self::WindroseLimiting => "Windrose, rate limit on",
            Self::WindroseUnlimited => "Windrose, rate limit off",
            Self::Unbound => "Unbound",
            Self::Gdnsd => "gdnsd",
            Self::Knot => "Knot",
            Self::PowerDns => "PowerDNS",
            Self::Nsd => "NSD",
        }
    }

    pub fn start(self, content: Content) -> Server {
        let (folder, port) = (TestDir::default(), free_port());
        content.files.iter().for_each(|(name, bytes)| drop(folder.write(name, bytes)));
        let (is_steered, is_signed) =
            (content.steering != Steering::None, content.asking == Asking::Signatures);
        if content.steering == Steering::Nearest {
            folder.write("geoip/city.mmdb", &*geography::DATABASE);
        }
        let fleet = (self == Self::WindroseInFleet).then(|| Fleet::serve(content.services));
        let with = |services| windrose(&folder, port, Content { services, ..content }, "io-uring");
        let (arguments, record) = match self {
            Self::WindroseInFleet => {
                let broker = fleet.as_ref().unwrap().nats.address;
                let services = &format!(
                    "{}[fleet]\nnats = \"{broker}\"\nnode = \"measured\"\n",
                    content.services
                );
                windrose(&folder, port, Content { services, ..content }, "io-uring")
            }
            Self::Windrose => windrose(&folder, port, content, "io-uring"),
            Self::WindroseLogging => with("[log.queries]\n"),
            Self::WindroseWithDnstap => with("[log.dnstap]\n"),
            Self::WindroseForgetting => with("[history]\nenabled = false\n"),
            Self::WindroseOnThreads => windrose(&folder, port, content, "threads"),
            Self::WindroseReflecting | Self::WindroseMeasuring => {
                let sites = geography::sections(NAME, "fastest").replacen(
                    "location",
                    "reflector = \"127.0.0.1\"\nlocation",
                    1,
                );
                let share = if self == Self::WindroseMeasuring { ", share = 0" } else { "" };
                let services = format!(
                    "site = \"s0\"\n[latency]\nreflect = {{ zone = \"probe.example.com\"{share} }}\n{sites}"
                );
                windrose(
                    &folder,
                    port,
                    Content { services: &services, steering: Steering::None, ..content },
                    "io-uring",
                )
            }
            Self::WindroseLimiting => with("[rate_limit]\nrate = 10000000\n"),
            Self::WindroseUnlimited => with("[rate_limit]\nenabled = false\n"),
            Self::Unbound => unbound(&folder, port, content.upstream.unwrap()),
            Self::Gdnsd => gdnsd(&folder, port, content.steering),
            Self::Knot => knot(&folder, port, is_steered, is_signed),
            Self::PowerDns => powerdns(&folder, port, is_signed),
            Self::Nsd => nsd(&folder, port),
        };
        let record = if is_steered { &record } else { "" };
        folder.write("zones/example.com", format!("{ZONE_HEAD}{}{record}\n", content.records));

        if self == Self::PowerDns && is_signed {
            for arguments in [["create-bind-db", "keys.sqlite"], ["secure-zone", "example.com"]] {
                outputs(
                    Command::new("pdnsutil")
                        .arg("--config-dir=.")
                        .args(arguments)
                        .current_dir(folder.path()),
                    true,
                );
            }
        }

        let mut command = Command::new("taskset");
        command.args(["-c", "0"]).args(arguments).current_dir(folder.path());
        let started = Instant::now();
        let mut process = Process::spawn(&mut command, &folder.path().join("log"));
        let address = (Ipv4Addr::LOCALHOST, port).into();
        let query = TestQuery { flags: 0x0100, ..TestQuery::new(NAME, RecordType::A) }.bytes();
        wait_until("the server answers", || {
            assert!(process.is_running(), "{} has ended", self.label());
            let reply = exchange(address, &query, Duration::from_millis(100));
            reply.is_some_and(|bytes| {
                Message::from_vec(&bytes).is_ok_and(|it| !it.answers.is_empty())
            })
        });
        Server { process, address, ready_after: started.elapsed(), folder, _fleet: fleet }
    }
}
