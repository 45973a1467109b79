//! Real resolvers. Their root is the server under test, so they ask no one else.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use windrose_harness::{PendingQuery, Process, TestDir, TestQuery, exchange, wait_until};

/// Unbound otherwise drops a reply that has taken two seconds, and leaves it to the client to ask again.
pub const PATIENT: &str = "discard-timeout: 0";

/// Each listens on 127.0.0.1.
pub struct Resolver {
    _process: Process,
    _folder: TestDir,
    address: SocketAddr,
}

impl Resolver {
    /// `settings` are further lines of its `server` section.
    pub fn unbound(port: u16, server: SocketAddr, settings: &[&str]) -> Self {
        Self::unbound_among(port, &[server], settings)
    }

    /// It trusts example.com's keys by these DS records, and believes nothing that they do not prove.
    pub fn validating(port: u16, server: SocketAddr, anchors: &[String]) -> Self {
        let mut settings =
            Vec::from_iter(anchors.iter().map(|it| format!("trust-anchor: \"{it}\"")));
        let strict = [
            PATIENT,
            "module-config: \"validator iterator\"",
            "harden-algo-downgrade: yes",
            "qname-minimisation-strict: yes",
            "use-caps-for-id: yes",
            "trust-anchor-signaling: no",
            "val-log-level: 2",
        ];
        settings.extend(strict.map(String::from));
        Self::unbound(port, server, &Vec::from_iter(settings.iter().map(|it| &**it)))
    }

    pub fn unbound_among(port: u16, servers: &[SocketAddr], settings: &[&str]) -> Self {
        let stub = String::from_iter(
            servers.iter().map(|it| format!("stub-addr: {}@{}\n ", it.ip(), it.port())),
        );
        let config = format!(
            "server:\n interface: 127.0.0.1@{port}\n username: \"\"\n chroot: \"\"\n directory: \"\"\n \
             pidfile: \"\"\n use-syslog: no\n module-config: iterator\n do-ip6: no\n \
             do-not-query-localhost: no\n max-udp-size: 8000\n {}\n\
             stub-zone:\n name: \".\"\n {stub}\nstub-zone:\n name: example.com\n {stub}\n",
            settings.join("\n ")
        );
        Self::start("unbound -d -c config", &config, port, servers[0].ip())
    }

    /// This and the next take port 53, and so need a namespace of their own.
    pub fn bind(root: IpAddr) -> Self {
        let config = "options { listen-on { 127.0.0.1; }; listen-on-v6 { none; }; dnssec-validation no; \
                      empty-zones-enable no; pid-file none; session-keyfile none; };\ncontrols { };\nzone \".\" { type hint; file \"hints\"; };";
        Self::start("named -g -4 -n 1 -c config", config, 53, root)
    }

    pub fn powerdns(root: IpAddr) -> Self {
        let command = "pdns_recursor --config-dir=. --daemon=no --threads=1 --local-address=127.0.0.1 --hint-file=hints \
                       --dont-query= --dnssec=off --security-poll-suffix= --socket-dir=. --write-pid=no --disable-syslog";
        Self::start(command, "", 53, root)
    }

    pub fn knot(root: IpAddr) -> Self {
        let config = format!(
            "net.listen('127.0.0.1', 53)\nnet.ipv6 = false\ntrust_anchors.remove('.')\ncache.size = 10 * MB\n\
             modules.load('hints')\nhints.root({{ ['a.root.'] = '{root}' }})\n"
        );
        Self::start("kresd -n -c config", &config, 53, root)
    }

    fn start(line: &str, config: &str, port: u16, root: IpAddr) -> Self {
        let (folder, (program, arguments)) = (TestDir::default(), line.split_once(' ').unwrap());
        folder.write("config", config);
        folder.write("recursor.conf", "");
        folder.write("hints", format!(". 3600 IN NS a.root.\na.root. 3600 IN A {root}\n"));
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(folder.path());
        let (mut process, address) = (
            Process::spawn(&mut command, &folder.path().join("log")),
            ([127, 0, 0, 1], port).into(),
        );
        let query =
            TestQuery { flags: 0x0100, ..TestQuery::new("example.com", RecordType::SOA) }.bytes();
        wait_until(&format!("{program} resolves"), || {
            assert!(process.is_running(), "{program} has ended");
            exchange(address, &query, Duration::from_secs(1)).is_some_and(|it| it[7] > 0)
        });
        Self { _process: process, _folder: folder, address }
    }

    /// The reply says whether it has been validated.
    pub fn send(&self, name: &str, record_type: RecordType) -> PendingQuery {
        TestQuery { flags: 0x0120, edns: Some((8000, 0)), ..TestQuery::new(name, record_type) }
            .send(self.address)
    }

    pub fn resolve(&self, name: &str, record_type: RecordType) -> Message {
        self.send(name, record_type).reply()
    }
}
