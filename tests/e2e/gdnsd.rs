//! `windrose import gdnsd`, compared with gdnsd itself. The conversion's notes and errors are tested
//! in `windrose-import`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::process::Command;

use hickory_proto::rr::RecordType::{self, A, AAAA, CNAME, MX, SOA, TXT};
use windrose_harness::{Process, TestQuery, city, free_port, mmdb, wait_until};

use crate::assert_contains;
use crate::rig::{Nginx, ROOT, TestServer};

/// How many times a name with a varying answer is queried.
const SAMPLES: u32 = 1200;
const STATIC_QUESTIONS: [(&str, RecordType); 12] = [
    ("", SOA),
    ("ns1.", A),
    ("pair.", TXT),
    ("long.", TXT),
    ("after.", MX),
    ("a.deep.inner.", A),
    ("b.other.inner.", CNAME),
    ("both.", A),
    ("both.", AAAA),
    ("fixed.", A),
    ("host.", A),
    ("none.", A),
];
const STEERED_NAMES: [&str; 10] = [
    "pair.", "dead.", "slow.", "all.", "shares.", "names.", "order.", "second.", "nested.", "gone.",
];
/// Clients in Germany, France and the United States.
const LOCATED_CLIENTS: [[u8; 4]; 3] = [[80, 0, 0, 0], [81, 0, 0, 0], [82, 1, 0, 0]];
/// A client in each of the map's two `nets`, and one that is not in the database.
const OTHER_CLIENTS: [[u8; 4]; 3] = [[81, 0, 9, 0], [82, 0, 3, 0], [90, 0, 0, 0]];

/// Returns a server that has the example gdnsd configuration in `gdnsd`, and no `windrose.toml`.
fn example(web_port: u16) -> TestServer {
    let server = TestServer::new("", "");
    std::fs::remove_file(server.dir.path().join("windrose.toml")).unwrap();

    server.dir.copy_dir("gdnsd", format!("{ROOT}/tests/fixtures/gdnsd"));
    server.dir.edit("gdnsd/config", "= DNS_PORT", &format!("= {}", server.dns.port()));
    server.dir.edit("gdnsd/config", "WEB_PORT", &web_port.to_string());

    let cities = [
        city("EU", "DE", [52.0, 13.0]),
        city("EU", "FR", [48.0, 2.0]),
        city("NA", "US", [40.0, -74.0]),
    ];
    let networks = ["80.0.0.0/8", "81.0.0.0/8", "82.0.0.0/8"].map(|cidr| cidr.parse().unwrap());
    server.dir.write("gdnsd/geoip/city.mmdb", mmdb(&cities, networks.into_iter().zip(0..)));
    server
}

/// Starts gdnsd with the example configuration on another port, and returns its address too.
fn start_gdnsd(server: &TestServer) -> (Process, SocketAddr) {
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
    server.dir.edit(
        "gdnsd/config",
        &format!("dns_port = {}", server.dns.port()),
        &format!("dns_port = {}", address.port()),
    );

    let mut command = Command::new("gdnsd");
    command.args(["-c", "gdnsd", "start"]).current_dir(server.dir.path());
    let process = Process::spawn(&mut command, &server.dir.path().join("gdnsd.log"));

    wait_until("gdnsd serves", || process.log().contains("DNS listeners started"));
    (process, address)
}

fn query_for(prefix: &str, record_type: RecordType) -> TestQuery {
    TestQuery::new(&format!("{prefix}example.com"), record_type)
}

/// Returns the queries to compare, each with the number of times to send it.
fn comparisons() -> Vec<(TestQuery, u32)> {
    let mut queries = Vec::new();
    queries.extend(STATIC_QUESTIONS.map(|(name, record_type)| (query_for(name, record_type), 5)));
    queries.extend(STEERED_NAMES.map(|name| (query_for(name, A), SAMPLES)));

    let with_ecs = |name, client: [u8; 4]| (query_for(name, A).ecs(client.into(), 24), 20);
    queries.extend(LOCATED_CLIENTS.map(|client| with_ecs("site.", client)));
    queries.extend(OTHER_CLIENTS.map(|client| with_ecs("site.", client)));
    queries.extend(LOCATED_CLIENTS.map(|client| with_ecs("close.", client)));
    queries
}

/// Sends a query many times, and returns the share of each distinct reply. A reply is described by
/// its RCODE and by the TTLs and RDATA of its answers.
fn reply_shares(server: SocketAddr, query: &TestQuery, samples: u32) -> BTreeMap<String, f64> {
    let mut shares = BTreeMap::new();
    for _ in 0..samples {
        let reply = query.exchange(server);
        let mut answers: Vec<_> = reply
            .answers
            .iter()
            .map(|record| format!("{} {:?}", record.ttl, record.data))
            .collect();
        answers.sort();

        let description = format!("{} {answers:?}", reply.metadata.response_code);
        *shares.entry(description).or_default() += 1.0 / f64::from(samples);
    }
    shares
}

/// Returns whether a server answers any health-checked name with the primary endpoint.
fn answers_with_primary(server: SocketAddr) -> bool {
    ["pair.", "all.", "order.", "shares."].into_iter().any(|name| {
        let shares = reply_shares(server, &query_for(name, A), 50);
        shares.keys().any(|reply| reply.contains("127.0.0.2"))
    })
}

/// Waits until both servers know the primary endpoint's health, and then compares their replies.
fn assert_same_replies(windrose: SocketAddr, gdnsd: SocketAddr, is_primary_up: bool) {
    for server in [windrose, gdnsd] {
        wait_until("the server knows the primary's health", || {
            answers_with_primary(server) == is_primary_up
        });
    }

    // This is five standard deviations of the difference between two shares.
    let tolerance = 5.0 * (0.5 / f64::from(SAMPLES)).sqrt();
    for (query, samples) in comparisons() {
        let ours = reply_shares(windrose, &query, samples);
        let theirs = reply_shares(gdnsd, &query, samples);

        let is_similar = ours.keys().eq(theirs.keys())
            && ours.iter().all(|(reply, share)| (share - theirs[reply]).abs() < tolerance);
        assert!(is_similar, "{query:?}\nWindrose: {ours:#?}\ngdnsd: {theirs:#?}");
    }
}

#[test]
fn an_imported_configuration_answers_as_gdnsd_does() {
    let web_port = free_port();
    let primary = Nginx::http("127.0.0.2", web_port);
    let _others = ["127.0.0.3", "127.0.0.4"].map(|address| Nginx::http(address, web_port));

    let mut server = example(web_port);
    assert_contains!(server.run("import gdnsd gdnsd"), "option run_dir", "ok: 1 zone");
    assert_contains!(server.dir.read("zones/example.com.zone"), "; Kept as it is.");
    assert_contains!(server.run_failing("import gdnsd gdnsd"), "exists already");

    server.edit("[server]", &format!("[server]\nadmin = \"{}\"", server.admin));
    server.start();
    let (_gdnsd, gdnsd_address) = start_gdnsd(&server);
    assert_same_replies(server.dns, gdnsd_address, true);

    drop(primary);
    assert_same_replies(server.dns, gdnsd_address, false);
}

#[test]
fn a_failed_import_writes_nothing() {
    let server = example(80);
    server.dir.edit("gdnsd/zones/example.com", "60/60 DYNA multifo", "60/x DYNA multifo");

    assert_contains!(server.run_failing("import gdnsd gdnsd"), "example.com:11: ");
    assert!(!server.dir.path().join("zones").exists());
}

#[test]
fn a_name_that_cannot_be_converted_does_not_fail_the_import() {
    let server = example(80);
    server.dir.edit("gdnsd/plugins.d/meta", "%simplefo!dead", "%metafo!nested");

    assert_contains!(server.run("import gdnsd gdnsd"), "nested.example.com: ");
}
