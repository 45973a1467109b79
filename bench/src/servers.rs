//! Starts Windrose and its peers on CPU 0, each with one thread for queries.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use windrose_harness::{Folder, Process, Question, ZONE_HEAD, exchange, free_port, wait_until};

use crate::geography;
use crate::rig::Fleet;
use crate::workload::{NAME, endpoints, service};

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
    /// Whether the queries have no client subnet.
    pub is_plain: bool,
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
    pub folder: Folder,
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
            Self::Gdnsd => "gdnsd",
            Self::Knot => "Knot",
            Self::PowerDns => "PowerDNS",
            Self::Nsd => "NSD",
        }
    }

    pub fn start(self, content: Content) -> Server {
        let (folder, port) = (Folder::default(), free_port());
        content.files.iter().for_each(|(name, bytes)| drop(folder.write(name, bytes)));
        let is_steered = content.steering != Steering::None;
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
            Self::Gdnsd => gdnsd(&folder, port, content.steering),
            Self::Knot => knot(&folder, port, is_steered),
            Self::PowerDns => powerdns(&folder, port),
            Self::Nsd => nsd(&folder, port),
        };
        let record = if is_steered { &record } else { "" };
        folder.write("zones/example.com", format!("{ZONE_HEAD}{}{record}\n", content.records));

        let mut command = Command::new("taskset");
        command.args(["-c", "0"]).args(arguments).current_dir(folder.path());
        let started = Instant::now();
        let mut process = Process::spawn(&mut command, &folder.path().join("log"));
        let address = (Ipv4Addr::LOCALHOST, port).into();
        let query = Question::new(NAME, RecordType::A).bytes();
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

/// The command, and the zone's line for the steered name.
type Setup = (Vec<String>, String);

fn words(command: &str) -> Vec<String> {
    command.split(' ').map(String::from).collect()
}

fn windrose(folder: &Folder, port: u16, content: Content, io: &str) -> Setup {
    let steered = match content.steering {
        Steering::None => String::new(),
        Steering::Weighted => service(NAME, 8, "ttl = 30"),
        Steering::Nearest => {
            geography::sections(NAME, "nearest") + "[geo]\ndatabase = \"geoip/city.mmdb\""
        }
    };
    let config = format!(
        "[[zone]]\nname = \"example.com\"\nfile = \"zones/example.com\"\n[server]\nthreads = 1\n\
         listen = [\"127.0.0.1:{port}\"]\nio = \"{io}\"\nadmin = \"127.0.0.1:0\"\n{}{steered}",
        content.services
    );
    folder.write("windrose.toml", config);
    (vec![WINDROSE.into(), "serve".into()], String::new())
}

fn gdnsd(folder: &Folder, port: u16, steering: Steering) -> Setup {
    let home = folder.path().display();
    let entries: String =
        endpoints(8).map(|(ip, weight)| format!("e{weight} => [ {ip}, {weight} ]\n")).collect();
    let (name, plugin) = match steering {
        Steering::Nearest => ("geoip", geography::gdnsd_plugin()),
        _ => ("weighted", format!("weighted => {{ www => {{\nservice_types => up\n{entries}}} }}")),
    };
    let config = format!(
        "options => {{\nlisten => 127.0.0.1:{port}\nudp_threads => 1\ntcp_threads => 1\n\
         run_dir => {home}/run\nstate_dir => {home}/state\n}}\n\
         plugins => {{ {plugin} }}\n"
    );
    folder.write("config", config);
    (words(&format!("gdnsd -c {home} start")), format!("www 30 DYNA {name}!www"))
}

fn knot(folder: &Folder, port: u16, steered: bool) -> Setup {
    let home = folder.path().display();
    let entries: String =
        endpoints(8).map(|(ip, weight)| format!("  - weight: {weight}\n    A: {ip}\n")).collect();
    folder.write("weights.conf", format!("{NAME}:\n{entries}"));
    let config = format!(
        "server:\n  listen: 127.0.0.1@{port}\n  rundir: {home}\n  udp-workers: 1\n  tcp-workers: 1\n  \
         background-workers: 1\n  edns-client-subnet: on\ndatabase:\n  storage: {home}\n\
         mod-geoip:\n  - id: weights\n    config-file: {home}/weights.conf\n    ttl: 30\n    mode: weighted\n\
         zone:\n  - domain: example.com\n    file: {home}/zones/example.com\n{}",
        if steered { "    module: mod-geoip/weights\n" } else { "" }
    );
    folder.write("knot.conf", config);
    (words("knotd -c knot.conf"), String::new())
}

/// A shared Lua state is its fastest setting. The empty suffix turns off its call home.
fn powerdns(folder: &Folder, port: u16) -> Setup {
    let home = folder.path().display();
    folder.write(
        "named.conf",
        format!("zone \"example.com\" {{ type master; file \"{home}/zones/example.com\"; }};\n"),
    );
    let config = format!(
        "local-address=127.0.0.1\nlocal-port={port}\nsocket-dir={home}\nlaunch=bind\n\
         bind-config={home}/named.conf\nenable-lua-records=shared\nedns-subnet-processing=yes\n\
         receiver-threads=1\ndistributor-threads=1\nsecurity-poll-suffix=\n"
    );
    folder.write("pdns.conf", config);
    let entries: Vec<_> = endpoints(8).map(|(ip, weight)| format!("{{{weight},'{ip}'}}")).collect();
    let record = format!("www 30 LUA A \"pickwrandom({{{}}})\"", entries.join(","));
    (words(&format!("pdns_server --config-dir={home}")), record)
}

fn nsd(folder: &Folder, port: u16) -> Setup {
    let home = folder.path().display();
    let config = format!(
        "server:\n ip-address: 127.0.0.1@{port}\n server-count: 1\n username: \"\"\n database: \"\"\n \
         zonesdir: {home}\n pidfile: nsd.pid\n xfrdfile: xfrd.state\n xfrdir: {home}\n \
         zonelistfile: zone.list\n rrl-ratelimit: 0\n minimal-responses: yes\n\
         remote-control:\n control-enable: no\nzone:\n name: example.com\n zonefile: zones/example.com\n"
    );
    folder.write("nsd.conf", config);
    (words(&format!("nsd -d -c {home}/nsd.conf")), String::new())
}
