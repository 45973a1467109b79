//! Real resolvers. Their root is the server under test, so they query no other host.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use windrose_harness::{PendingQuery, Process, TestDir, TestQuery, exchange, wait_until};

/// Without this setting, Unbound drops a reply that has taken two seconds, and the client must
/// retry.
pub const NO_DISCARD_TIMEOUT: &str = "discard-timeout: 0";

/// A running resolver, which listens on 127.0.0.1.
pub struct Resolver {
    _process: Process,
    _dir: TestDir,
    address: SocketAddr,
}

impl Resolver {
    /// Starts Unbound. `settings` are extra lines of its `server` section.
    pub fn unbound(port: u16, server: SocketAddr, settings: &[&str]) -> Self {
        Self::unbound_with_servers(port, &[server], settings)
    }

    /// Starts a strictly validating Unbound, with these DS records as trust anchors for
    /// example.com.
    pub fn validating(port: u16, server: SocketAddr, anchors: &[String]) -> Self {
        let mut settings =
            Vec::from_iter(anchors.iter().map(|anchor| format!("trust-anchor: \"{anchor}\"")));
        let strict = [
            NO_DISCARD_TIMEOUT,
            "module-config: \"validator iterator\"",
            "harden-algo-downgrade: yes",
            "qname-minimisation-strict: yes",
            "use-caps-for-id: yes",
            "trust-anchor-signaling: no",
            "val-log-level: 2",
        ];
        settings.extend(strict.map(String::from));
        Self::unbound(port, server, &Vec::from_iter(settings.iter().map(String::as_str)))
    }

    /// Starts Unbound with several authoritative servers.
    pub fn unbound_with_servers(port: u16, servers: &[SocketAddr], settings: &[&str]) -> Self {
        let stub = String::from_iter(
            servers.iter().map(|server| format!("stub-addr: {}@{}\n ", server.ip(), server.port())),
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

    /// Starts BIND. It takes port 53, so it needs a network namespace of its own.
    pub fn bind(root: IpAddr) -> Self {
        let config = "options { listen-on { 127.0.0.1; }; listen-on-v6 { none; }; dnssec-validation no; \
                      empty-zones-enable no; pid-file none; session-keyfile none; };\n\
                      controls { };\nzone \".\" { type hint; file \"hints\"; };";
        Self::start("named -g -4 -n 1 -c config", config, 53, root)
    }

    /// Starts PowerDNS Recursor on port 53.
    pub fn powerdns(root: IpAddr) -> Self {
        let command = "pdns_recursor --config-dir=. --daemon=no --threads=1 --local-address=127.0.0.1 --hint-file=hints \
                       --dont-query= --dnssec=off --security-poll-suffix= --socket-dir=. --write-pid=no --disable-syslog";
        Self::start(command, "", 53, root)
    }

    /// Starts Knot Resolver on port 53.
    pub fn knot(root: IpAddr) -> Self {
        let config = format!(
            "net.listen('127.0.0.1', 53)\nnet.ipv6 = false\ntrust_anchors.remove('.')\n\
             cache.size = 10 * MB\n\
             modules.load('hints')\nhints.root({{ ['a.root.'] = '{root}' }})\n"
        );
        Self::start("kresd -n -c config", &config, 53, root)
    }

    fn start(line: &str, config: &str, port: u16, root: IpAddr) -> Self {
        let dir = TestDir::default();
        dir.write("config", config);
        dir.write("recursor.conf", "");
        dir.write("hints", format!(". 3600 IN NS a.root.\na.root. 3600 IN A {root}\n"));

        let (program, arguments) = line.split_once(' ').unwrap();
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(dir.path());
        let mut process = Process::spawn(&mut command, &dir.path().join("log"));
        let address = ([127, 0, 0, 1], port).into();

        let query =
            TestQuery { flags: 0x0100, ..TestQuery::new("example.com", RecordType::SOA) }.bytes();
        wait_until(&format!("{program} resolves"), || {
            assert!(process.is_running(), "{program} has ended");
            exchange(address, &query, Duration::from_secs(1)).is_some_and(|reply| reply[7] > 0)
        });
        Self { _process: process, _dir: dir, address }
    }

    /// Sends a query with the RD and AD flags, so that the reply says whether it was validated.
    pub fn send(&self, name: &str, record_type: RecordType) -> PendingQuery {
        TestQuery { flags: 0x0120, edns: Some((8000, 0)), ..TestQuery::new(name, record_type) }
            .send(self.address)
    }

    pub fn resolve(&self, name: &str, record_type: RecordType) -> Message {
        self.send(name, record_type).reply()
    }
}
