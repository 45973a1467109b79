//! Writes the configuration files of each name server.

use std::net::SocketAddr;

use windrose_harness::TestDir;

use crate::generator::QueryKind;
use crate::geography;
use crate::servers::{ServerConfig, Steering, WINDROSE};
use crate::workload::{NAME, endpoints, service};

/// What is needed to start a server whose configuration has been written.
pub struct Launch {
    /// The program and its arguments.
    pub command: Vec<String>,
    /// The zone file's line for the steered name. It is empty if the server needs none.
    pub steered_record: String,
}

impl Launch {
    /// Splits `command` at its spaces.
    fn new(command: &str) -> Self {
        let command = command.split(' ').map(String::from).collect();
        Self { command, steered_record: String::new() }
    }
}

/// Configures Windrose. `io` is the value of that key in `[server]`.
pub fn windrose(directory: &TestDir, port: u16, config: ServerConfig, io: &str) -> Launch {
    let steered = match config.steering {
        Steering::None => String::new(),
        Steering::Weighted => service(NAME, 8, "ttl = 30"),
        Steering::Nearest => {
            geography::windrose_sections(NAME, "nearest") + "[geo]\ndatabase = \"geoip/city.mmdb\""
        }
    };
    let zone_or_forwarder = match config.upstream {
        Some(upstream) => {
            format!("[forward]\nupstreams = \"{upstream}\"\nallow = \"127.0.0.1\"\npredict = true")
        }
        None => format!(
            "[[zone]]\nname = \"example.com\"\nfile = \"zones/example.com\"\ndnssec = {}",
            config.query_kind == QueryKind::Dnssec
        ),
    };

    let text = format!(
        "{zone_or_forwarder}\n[server]\nthreads = 1\n\
         listen = [\"127.0.0.1:{port}\"]\nio = \"{io}\"\nadmin = \"127.0.0.1:0\"\n{}{steered}",
        config.sections
    );
    directory.write("windrose.toml", text);

    Launch { command: vec![WINDROSE.into(), "serve".into()], steered_record: String::new() }
}

/// Configures gdnsd with its `geoip` plugin or its `weighted` plugin.
pub fn gdnsd(directory: &TestDir, port: u16, steering: Steering) -> Launch {
    let home = directory.path().display();
    let entries: String =
        endpoints(8).map(|(ip, weight)| format!("e{weight} => [ {ip}, {weight} ]\n")).collect();
    let (name, plugin) = if steering == Steering::Nearest {
        ("geoip", geography::gdnsd_plugin())
    } else {
        ("weighted", format!("weighted => {{ www => {{\nservice_types => up\n{entries}}} }}"))
    };

    let config = format!(
        "options => {{\nlisten => 127.0.0.1:{port}\nudp_threads => 1\ntcp_threads => 1\n\
         run_dir => {home}/run\nstate_dir => {home}/state\n}}\n\
         plugins => {{ {plugin} }}\n"
    );
    directory.write("config", config);

    let steered_record = format!("www 30 DYNA {name}!www");
    Launch { steered_record, ..Launch::new(&format!("gdnsd -c {home} start")) }
}

/// Configures Knot, with `mod-geoip` for weights and `mod-onlinesign` for DNSSEC.
pub fn knot(directory: &TestDir, port: u16, is_steered: bool, is_signed: bool) -> Launch {
    let home = directory.path().display();
    let entries: String =
        endpoints(8).map(|(ip, weight)| format!("  - weight: {weight}\n    A: {ip}\n")).collect();
    directory.write("weights.conf", format!("{NAME}:\n{entries}"));

    let modules = if is_signed {
        "    module: [mod-geoip/weights, mod-onlinesign]\n"
    } else if is_steered {
        "    module: mod-geoip/weights\n"
    } else {
        ""
    };
    let config = format!(
        "server:\n  listen: 127.0.0.1@{port}\n  rundir: {home}\n  udp-workers: 1\n  tcp-workers: 1\n  \
         background-workers: 1\n  edns-client-subnet: on\ndatabase:\n  storage: {home}\n\
         mod-geoip:\n  - id: weights\n    config-file: {home}/weights.conf\n    ttl: 30\n    mode: weighted\n\
         zone:\n  - domain: example.com\n    file: {home}/zones/example.com\n{modules}"
    );
    directory.write("knot.conf", config);

    Launch::new("knotd -c knot.conf")
}

/// Configures PowerDNS with a shared Lua state, which is its fastest setting. The empty
/// `security-poll-suffix` stops it from querying its vendor for security notices.
pub fn powerdns(directory: &TestDir, port: u16, is_signed: bool) -> Launch {
    let home = directory.path().display();
    directory.write(
        "named.conf",
        format!("zone \"example.com\" {{ type master; file \"{home}/zones/example.com\"; }};\n"),
    );

    let config = format!(
        "local-address=127.0.0.1\nlocal-port={port}\nsocket-dir={home}\nlaunch=bind\n\
         bind-config={home}/named.conf\nenable-lua-records=shared\nedns-subnet-processing=yes\n\
         receiver-threads=1\ndistributor-threads=1\nsecurity-poll-suffix=\n"
    );
    let keys = is_signed.then(|| format!("bind-dnssec-db={home}/keys.sqlite\n"));
    directory.write("pdns.conf", config + &keys.unwrap_or_default());

    let entries: Vec<_> = endpoints(8).map(|(ip, weight)| format!("{{{weight},'{ip}'}}")).collect();
    let steered_record = format!("www 30 LUA A \"pickwrandom({{{}}})\"", entries.join(","));
    Launch { steered_record, ..Launch::new(&format!("pdns_server --config-dir={home}")) }
}

/// Configures NSD, with RRL off and minimal responses on.
pub fn nsd(directory: &TestDir, port: u16) -> Launch {
    let home = directory.path().display();
    let config = format!(
        "server:\n ip-address: 127.0.0.1@{port}\n server-count: 1\n username: \"\"\n database: \"\"\n \
         zonesdir: {home}\n pidfile: nsd.pid\n xfrdfile: xfrd.state\n xfrdir: {home}\n \
         zonelistfile: zone.list\n rrl-ratelimit: 0\n minimal-responses: yes\n\
         remote-control:\n control-enable: no\nzone:\n name: example.com\n zonefile: zones/example.com\n"
    );
    directory.write("nsd.conf", config);

    Launch::new(&format!("nsd -d -c {home}/nsd.conf"))
}

/// Configures Unbound to forward every query to `upstream`. Like Windrose, it does not validate.
pub fn unbound(directory: &TestDir, port: u16, upstream: SocketAddr) -> Launch {
    let config = format!(
        "server:\n interface: 127.0.0.1@{port}\n num-threads: 1\n username: \"\"\n chroot: \"\"\n directory: \"\"\n \
         pidfile: \"\"\n use-syslog: no\n module-config: iterator\n do-ip6: no\n do-not-query-localhost: no\n \
         prefetch: yes\n so-rcvbuf: 4m\nforward-zone:\n name: \".\"\n forward-addr: {}@{}\n",
        upstream.ip(),
        upstream.port()
    );
    directory.write("unbound.conf", config);

    Launch::new("unbound -d -c unbound.conf")
}
