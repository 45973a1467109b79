//! Writes each server's configuration.

use std::net::SocketAddr;

use windrose_harness::TestDir;

use crate::generator::Asking;
use crate::geography;
use crate::servers::{Content, Steering, WINDROSE};
use crate::workload::{NAME, endpoints, service};

/// The command, and the zone's line for the steered name.
pub type Setup = (Vec<String>, String);

fn words(command: &str) -> Vec<String> {
    command.split(' ').map(String::from).collect()
}

pub fn windrose(folder: &TestDir, port: u16, content: Content, io: &str) -> Setup {
    let steered = match content.steering {
        Steering::None => String::new(),
        Steering::Weighted => service(NAME, 8, "ttl = 30"),
        Steering::Nearest => {
            geography::sections(NAME, "nearest") + "[geo]\ndatabase = \"geoip/city.mmdb\""
        }
    };
    let head = match content.upstream {
        Some(upstream) => {
            format!("[forward]\nupstreams = \"{upstream}\"\nallow = \"127.0.0.1\"\npredict = true")
        }
        None => format!(
            "[[zone]]\nname = \"example.com\"\nfile = \"zones/example.com\"\ndnssec = {}",
            content.asking == Asking::Signatures
        ),
    };
    let config = format!(
        "{head}\n[server]\nthreads = 1\n\
         listen = [\"127.0.0.1:{port}\"]\nio = \"{io}\"\nadmin = \"127.0.0.1:0\"\n{}{steered}",
        content.services
    );
    folder.write("windrose.toml", config);
    (vec![WINDROSE.into(), "serve".into()], String::new())
}

pub fn gdnsd(folder: &TestDir, port: u16, steering: Steering) -> Setup {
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

pub fn knot(folder: &TestDir, port: u16, steered: bool, is_signed: bool) -> Setup {
    let home = folder.path().display();
    let entries: String =
        endpoints(8).map(|(ip, weight)| format!("  - weight: {weight}\n    A: {ip}\n")).collect();
    folder.write("weights.conf", format!("{NAME}:\n{entries}"));
    let config = format!(
        "server:\n  listen: 127.0.0.1@{port}\n  rundir: {home}\n  udp-workers: 1\n  tcp-workers: 1\n  \
         background-workers: 1\n  edns-client-subnet: on\ndatabase:\n  storage: {home}\n\
         mod-geoip:\n  - id: weights\n    config-file: {home}/weights.conf\n    ttl: 30\n    mode: weighted\n\
         zone:\n  - domain: example.com\n    file: {home}/zones/example.com\n{}",
        match (steered, is_signed) {
            (_, true) => "    module: [mod-geoip/weights, mod-onlinesign]\n",
            (true, false) => "    module: mod-geoip/weights\n",
            (false, false) => "",
        }
    );
    folder.write("knot.conf", config);
    (words("knotd -c knot.conf"), String::new())
}

/// A shared Lua state is its fastest setting. The empty suffix turns off its call home.
pub fn powerdns(folder: &TestDir, port: u16, is_signed: bool) -> Setup {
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
    let keys = is_signed.then(|| format!("bind-dnssec-db={home}/keys.sqlite\n"));
    folder.write("pdns.conf", config + &keys.unwrap_or_default());
    let entries: Vec<_> = endpoints(8).map(|(ip, weight)| format!("{{{weight},'{ip}'}}")).collect();
    let record = format!("www 30 LUA A \"pickwrandom({{{}}})\"", entries.join(","));
    (words(&format!("pdns_server --config-dir={home}")), record)
}

pub fn nsd(folder: &TestDir, port: u16) -> Setup {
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

/// It does not validate, as we do not. Its root is the upstream.
pub fn unbound(folder: &TestDir, port: u16, upstream: SocketAddr) -> Setup {
    let config = format!(
        "server:\n interface: 127.0.0.1@{port}\n num-threads: 1\n username: \"\"\n chroot: \"\"\n directory: \"\"\n \
         pidfile: \"\"\n use-syslog: no\n module-config: iterator\n do-ip6: no\n do-not-query-localhost: no\n \
         prefetch: yes\n so-rcvbuf: 4m\nforward-zone:\n name: \".\"\n forward-addr: {}@{}\n",
        upstream.ip(),
        upstream.port()
    );
    folder.write("unbound.conf", config);
    (words("unbound -d -c unbound.conf"), String::new())
}
