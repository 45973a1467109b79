//! Metric names, types and labels, from a server that has every feature with a metric turned on.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use windrose_harness::wasm::{FIRST, Policy, once_live};
use windrose_harness::{TEST_TIMEOUT, free_port};

use super::fixture::{Lines, assert_kept, is_recording, missing};
use crate::rig::{Agent, Backend, Fleet, TestServer, WWW, named_service, service, skip, web_check};

/// Labels whose values come from the configuration or the machine. The values of all others are
/// part of the interface.
const OPEN_LABELS: [&str; 9] =
    ["endpoint", "io", "key", "node", "service", "site", "upstream", "version", "zone"];

/// A service's name, and a policy that gives it a fault of one kind.
const FAULTS: [(&str, &str); 4] = [
    ("trap.example.com", "(unreachable)"),
    ("fuel.example.com", "(loop (br 0)) (i32.const 0)"),
    ("memory.example.com", "(loop (drop (memory.grow (i32.const 100))) (br 0)) (i32.const 0)"),
    ("pick.example.com", "(i32.const 9)"),
];

/// Some series appear only after a few checks, so a recording watches the server for this long.
const RECORDING_TIME: Duration = Duration::from_secs(15);

/// This metric needs the right to send pings.
const LOSS_METRIC: &str = "windrose_site_loss_ratio";

/// Describes a page in Prometheus's text format. Labels are sorted, as their order means nothing.
fn describe_page(page: &str, lines: &mut Lines) {
    for line in page.lines().filter(|line| !line.is_empty() && !line.starts_with("# HELP")) {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            lines.insert(name_and_type.into());
            continue;
        }

        let (series, _value) = line.rsplit_once(' ').unwrap();
        let (name, labels) = series.split_once('{').unwrap_or((series, ""));
        let mut labels: Vec<_> = labels
            .trim_end_matches('}')
            .split_terminator(',')
            .map(|label| match label.split_once('=') {
                Some((key, _)) if OPEN_LABELS.contains(&key) => key,
                _ => label,
            })
            .collect();
        labels.sort();
        lines.insert(format!("{name}{{{}}}", labels.join(",")));
    }
}

fn configuration(agent: &Agent, agent_address: SocketAddr, web_port: u16) -> String {
    let mut sections = vec![
        format!("site = \"home\"\nagents = \"{agent_address}\"\n[site.home]\n"),
        agent.site("fra", "probes = false"),
        "[[zone]]\nname = \"example.net\"\nprimaries = \"127.0.0.1:1\"\n".into(),
        "[forward]\nupstreams = \"127.0.0.1:1\"\nallow = \"127.0.0.1\"\npredict = true\n".into(),
        "[log.queries]\n[log.dnstap]\n[loss]\nfrom = \"home\"\ninterval = \"100ms\"\n".into(),
        web_check(web_port, "from = \"home\""),
        format!(
            "[check.uplink]\ntype = \"prometheus\"\nport = {web_port}\nseries = \"bits\"\n\
             interval = \"200ms\"\ntimeout = 10\n"
        ),
        "[[meter]]\nsite = \"home\"\naddress = \"127.0.0.2\"\ncheck = \"uplink\"\n".into(),
        service("check = \"web\"\nselect = \"mrl\"\nttl = 3600", &["127.0.0.2 site = \"fra\""]),
    ];
    for (name, _) in FAULTS {
        sections.push(named_service(name, &format!("select = \"{name}.wasm\""), &["192.0.2.1"]));
    }
    sections.concat()
}

/// Sends the queries that make the series of demand and of faults appear.
fn exercise(server: &TestServer) {
    server.query(WWW, RecordType::A, 0);
    for (name, _) in FAULTS {
        server.query(name, RecordType::A, 0);
    }
}

#[test]
fn metrics_and_their_labels_are_kept() {
    let web_port = free_port();
    let backend = Backend::start("127.0.0.2", web_port);
    backend.set(|behaviour| behaviour.body = "bits 5\n");
    let mut agent = Agent::new();
    let agent_address = SocketAddr::from(([127, 0, 0, 1], free_port()));

    let mut fleet = Fleet::<1>::new(&configuration(&agent, agent_address, web_port));
    let server = &fleet.nodes[0];
    server.edit("[fleet]", &format!("[fleet]\nsecret = \"{}\"", "s".repeat(32)));
    server.edit("[server]", "dnssec = true\n[server]");
    for (name, body) in FAULTS {
        let policy = Policy { select: &once_live(body), ..FIRST };
        server.dir.write(&format!("{name}.wasm"), policy.build());
    }
    fleet.start();

    let server = &fleet.nodes[0];
    agent.start(server, agent_address);
    server.run(&format!("policy load {WWW} hash --shadow"));
    server.run(&format!("policy load {WWW} 2h --ttl --canary 10"));

    let mut lines = Lines::new();
    if !nix::unistd::geteuid().is_root() && !is_recording() {
        skip(LOSS_METRIC, "this is not root");
        lines.extend(
            missing("metrics", &lines).into_iter().filter(|line| line.starts_with(LOSS_METRIC)),
        );
    }

    let deadline = Instant::now() + if is_recording() { RECORDING_TIME } else { TEST_TIMEOUT };
    while Instant::now() < deadline && (is_recording() || !missing("metrics", &lines).is_empty()) {
        exercise(server);
        describe_page(&server.curl("/metrics", &[]).1, &mut lines);
        std::thread::sleep(Duration::from_millis(100));
    }

    assert_kept("metrics", &lines);
}
