//! A fleet whose broker is full, too small, slow or hanging, has lost files, or signs its own certificate.

use std::net::TcpListener;
use std::process::Command;

use windrose_harness::wasm::SECOND;
use windrose_harness::{ZONE_HEAD, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Fleet, Nats, TestServer, run_command, service};

const ENDPOINTS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const BROKER_TROUBLES: &str = "windrose_degraded{kind=\"broker\"}";

/// Gives a node's zone the name `new`, and this many kilobytes of comments.
fn write_large_zone(node: &TestServer, kilobytes: usize) {
    let comments = format!("; {}\n", "x".repeat(997)).repeat(kilobytes);
    node.dir.write("example.com.zone", format!("{ZONE_HEAD}new A 192.0.2.77\n{comments}"));
}

fn lower_storage(node: &TestServer) {
    node.edit("[fleet]", "[fleet]\nstorage = \"16MB\"");
}

/// Starts two nodes whose broker has 16 MiB.
fn fleet_with_little_room() -> Fleet<2> {
    let mut fleet = Fleet::with_broker(Nats::with_room("16MB"), &service("", &ENDPOINTS));
    fleet.nodes.iter().for_each(lower_storage);
    fleet.start();
    fleet
}

#[test]
fn a_push_that_overfills_jetstream_is_refused_and_leaves_nothing() {
    let fleet = fleet_with_little_room();
    let [a, b] = &fleet.nodes;

    write_large_zone(a, 20_000);
    assert_contains!(a.run_failing("push"), "nothing has changed", "JetStream is full");
    assert_eq!(fleet.nats.messages_in("OBJ_windrose"), 0);
    assert_eq!(b.dig("+short new.example.com"), "");

    fleet.wait_until_agreed();
    write_large_zone(a, 1);
    assert_contains!(a.run("push"), "push 1 is in force", "on 2 of 2");
    assert_contains!(a.run("push --rollback"), "on 2 of 2");
}

#[test]
fn a_fleet_frees_the_room_that_an_interrupted_upload_has_taken() {
    let fleet = fleet_with_little_room();
    let [a, b] = &fleet.nodes;
    a.run("push");
    let needed = fleet.nats.messages_in("OBJ_windrose");

    // The sizes fall so that not even a heartbeat fits afterwards.
    for size in [900_000, 30_000, 1000, 10] {
        let chunk = vec![0; size];
        while fleet.nats.request("$O.windrose.C.interrupted", &chunk)["error"].is_null() {}
    }
    a.wait_for_log("JetStream is full");

    wait_until("only that is gone", || fleet.nats.messages_in("OBJ_windrose") == needed);
    fleet.wait_until_agreed();
    assert_contains!(b.run("push --rollback"), "on 2 of 2");
}

#[test]
fn a_jetstream_that_is_too_small_is_reported_until_the_storage_is_lowered() {
    let www = service("select = \"round-robin\"\npersist = { idle = 600 }", &ENDPOINTS);
    let mut fleet = Fleet::<2>::with_broker(Nats::with_room("70MB"), &www);
    fleet.start();

    let a = &fleet.nodes[0];
    a.wait_for_log("persistence, latency and clusters are not shared");
    wait_until("both streams are reported", || a.metric(BROKER_TROUBLES) == 2.0);
    assert_contains!(a.run("status"), "the history is not shared", "832 MiB", "lower `storage`");

    // The one stream that did fit has to shrink for the others.
    for node in &mut fleet.nodes {
        lower_storage(node);
        node.restart();
    }
    fleet.nodes[0].answer_and_scope("10.0.1.0");
    wait_until("the affinity entry is shared", || fleet.nats.messages_in("windrose-kept") > 0);
    wait_until("nothing is reported", || fleet.nodes[0].metric(BROKER_TROUBLES) == 0.0);
}

#[test]
fn a_drain_overtakes_a_large_push_on_a_slow_link() {
    let mut fleet = Fleet::<2>::new(&service("", &ENDPOINTS));
    let link = fleet.relay_for(1);
    fleet.start();
    let [a, b] = &fleet.nodes;

    link.limit_rate(500_000);
    write_large_zone(a, 8000);
    std::thread::scope(|scope| {
        let push = scope.spawn(|| a.run("push"));
        wait_until("the transfer is under way", || link.bytes_passed() > 500_000);

        a.run("drain www.example.com 192.0.2.1");
        let passed = link.bytes_passed();
        b.wait_for_answers(&["192.0.2.2"]);
        assert!(link.bytes_passed() - passed < 3_000_000, "the drain has waited for the file");

        link.limit_rate(0);
        assert_contains!(push.join().unwrap(), "on 2 of 2");
    });
    assert_eq!(b.dig("+short new.example.com"), "192.0.2.77");
}

#[test]
fn files_and_modules_that_the_broker_has_lost_are_stored_again_for_a_node_that_needs_them() {
    let mut fleet = Fleet::<2>::new(&service("", &ENDPOINTS));
    let [a, b] = &mut fleet.nodes;
    a.start();
    write_large_zone(a, 100);
    a.run("push");
    a.load_policy(SECOND, "");

    // The objects are still listed, but have no content.
    let chunks = br#"{"filter": "$O.windrose.C.>"}"#;
    assert_eq!(fleet.nats.request("$JS.API.STREAM.PURGE.OBJ_windrose", chunks)["success"], true);

    b.start();
    b.wait_for_log("it is incomplete");
    fleet.wait_until_agreed();
    assert_eq!(fleet.nodes[1].dig("+short new.example.com"), "192.0.2.77");
    assert_eq!(fleet.nodes[1].answered_addresses(), ["192.0.2.2"]);
}

#[test]
fn a_node_starts_and_says_so_while_its_broker_hangs() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let section = format!("[fleet]\nnats = \"{}\"\nnode = \"a\"", silent.local_addr().unwrap());
    let node = TestServer::serve("", &(service("", &ENDPOINTS) + &section));

    assert_eq!(node.answered_addresses(), ENDPOINTS);
    assert_contains!(node.run("status"), "CUT OFF");
    assert_eq!(node.metric("windrose_fleet_in_touch"), 0.0);
}

#[test]
fn self_signed_certificates_work_both_ways_and_are_renewed_in_place() {
    let address = ([127, 0, 0, 1], free_port()).into();
    let tls = "tls { cert_file: nats.pem, key_file: nats.key, ca_file: node.pem, verify: true }";
    let config = format!("listen: \"{address}\"\njetstream {{ store_dir: store }}\n{tls}");
    let mut nats = Nats::new(address, &config);
    for (id, name) in [("nats", "127.0.0.1"), ("node", "node")] {
        let key = format!("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {id}.key");
        let arguments = format!("req -x509 {key} -subj /CN={name} -out {id}.pem");
        let mut openssl = Command::new("openssl");
        run_command(openssl.args(arguments.split(' ')).current_dir(nats.dir.path()), true);
    }
    nats.start();

    let files = "ca_file = \"ca.pem\"\ncertificate = \"node.pem\"\nkey = \"node.key\"";
    let fleet = format!("[fleet]\nnats = \"tls://{address}\"\nnode = \"a\"\n{files}\n");
    let mut server = TestServer::new("", &fleet);
    for (name, source) in
        [("ca.pem", "node.pem"), ("node.pem", "node.pem"), ("node.key", "node.key")]
    {
        server.dir.write(name, nats.dir.read(source));
    }
    server.start();
    server.wait_for_log("the certificate is not signed by a trusted CA");

    server.dir.write("ca.pem", nats.dir.read("nats.pem"));
    server.wait_for_log("connected to NATS");
}
