//! Policy history: promotions, rollbacks, and the state that passes from one version to the next.

use hickory_proto::rr::RecordType::A;
use serde_json::json;
use windrose_harness::wasm::{FIRST, Policy, SECOND};

use crate::assert_contains;
use crate::rig::{EVERY_CALL_POLICY, TestServer, WWW, service, under_load};

const ENDPOINTS: [&str; 3] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
const THIRD: Policy = Policy { select: "(i32.const 2)", ..FIRST };

fn stored_modules(server: &TestServer) -> usize {
    std::fs::read_dir(server.dir.path().join("state/policies")).unwrap().count()
}

#[test]
fn each_rollback_undoes_one_more_change_even_after_a_restart() {
    let mut server = TestServer::serve("", &service("select = \"failover\"", &ENDPOINTS));
    let answer = |server: &TestServer| {
        server.dig("+noall +answer www.example.com")[17..].replace("IN A ", "")
    };
    let changes = || {
        server.load_policy(SECOND, "");
        server.run("policy load www.example.com 1m --ttl");
        server.load_policy(THIRD, "--shadow");
        server.load_policy(THIRD, "--canary 50");
        server.run("policy promote www.example.com");
        server.load_policy(FIRST, "--shadow");
    };
    under_load(&server, changes);

    server.restart();
    for expected in ["60 192.0.2.3", "60 192.0.2.2", "30 192.0.2.2", "30 192.0.2.1"] {
        server.run("policy rollback www.example.com");
        assert_eq!(answer(&server), expected);
    }
    assert_contains!(
        server.run_failing("policy rollback www.example.com"),
        "has no trial or earlier version"
    );
    assert!(server.service_status()["select"]["file"].is_null());

    let history = server.json("policy list www.example.com")["history"].take();
    let actions: Vec<_> =
        history.as_array().unwrap().iter().map(|entry| &entry["action"]).collect();
    let expected = "load load trial trial promote trial end-trial rollback rollback rollback";
    assert_eq!(actions, Vec::from_iter(expected.split(' ')));

    let first = &history[0];
    let age = humantime::parse_rfc3339(first["time"].as_str().unwrap()).unwrap().elapsed().unwrap();
    assert!(age.as_secs() < 600 && first["by"] == "tester", "{first}");

    let stored = format!("state/policies/{}.wasm", first["sha256"].as_str().unwrap());
    assert_eq!(std::fs::read(server.dir.path().join(stored)).unwrap(), SECOND.build());
}

#[test]
fn an_edit_of_a_configured_module_can_be_rolled_back_until_the_next_edit() {
    let mut server = TestServer::new("", &service("select = \"./named.wasm\"", &ENDPOINTS));
    server.dir.write("named.wasm", FIRST.build());
    server.start();

    server.dir.write("named.wasm", SECOND.build());
    server.run("reload");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
    assert_contains!(server.run("policy list"), "(the file)");

    server.run("policy rollback www.example.com");
    server.run("reload");
    server.restart();
    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);

    server.dir.write("named.wasm", THIRD.build());
    assert_contains!(
        server.run("policy load www.example.com named.wasm --shadow"),
        "a reload puts it live"
    );
    assert_contains!(server.run("reload"), "in place of the loaded ./named.wasm");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[2]]);
}

#[test]
fn the_history_and_its_modules_are_bounded() {
    let server = TestServer::serve("", &service("", &ENDPOINTS));
    for ttl in 1..=30 {
        server.load_policy(Policy { ttl: &format!("(i32.const {ttl})"), ..FIRST }, "--ttl");
    }
    assert_eq!(server.json("policy list")["history"].as_array().unwrap().len(), 20);
    assert_eq!(stored_modules(&server), 21);

    for _ in 0..20 {
        server.run("policy rollback www.example.com");
    }
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 10);
    server.run_failing("policy rollback www.example.com");
}

#[test]
fn a_rollback_skips_a_version_whose_module_is_lost() {
    let mut server = TestServer::serve("", &service("select = \"failover\"", &ENDPOINTS));
    server.load_policy(SECOND, "");
    server.run("policy load www.example.com hash");

    server.kill();
    std::fs::remove_dir_all(server.dir.path().join("state/policies")).unwrap();
    server.start();

    assert_contains!(
        server.run("policy rollback www.example.com"),
        "skipped a version",
        "now has select = failover"
    );
}

#[test]
fn a_change_that_cannot_be_saved_is_refused() {
    let server = TestServer::serve("", &service("select = \"failover\"", &ENDPOINTS));
    server.dir.write("state/policies.msgpack/in-the-way", "");

    assert_contains!(
        server.run_failing("policy load www.example.com hash"),
        "cannot write state/policies.msgpack"
    );
    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);
    assert_eq!(server.json("policy list")["history"], json!([]));
}

#[test]
fn state_passes_to_whichever_version_replaces_another() {
    let server = TestServer::serve_with_one_worker(&service("", &ENDPOINTS));
    server.dir.write("counting.wasm", EVERY_CALL_POLICY);
    let load =
        |flags| server.run(&format!("policy load {WWW} counting.wasm --ttl --param {flags}"));
    let ttls = || [0, 1].map(|group| server.query(WWW, A, group).answers[0].ttl);

    load("base=100");
    assert_eq!(ttls(), [100, 101]);
    load("base=200");
    server.run("reload");
    assert_eq!(ttls(), [202, 203]);

    load("base=300 --canary 100");
    assert_eq!(ttls(), [300, 301]);
    load("base=300 --canary 100 --max-faults 9");
    assert_eq!(ttls(), [302, 303]);

    server.run("policy rollback www.example.com");
    assert_eq!(ttls(), [204, 205]);
    server.run("policy rollback www.example.com");
    assert_eq!(ttls(), [106, 107]);
}

#[test]
fn round_robin_keeps_its_position_when_it_is_reconfigured() {
    let server =
        TestServer::serve_with_one_worker(&service("select = \"round-robin\"", &ENDPOINTS));
    let mut answers = Vec::new();
    for ttl in 1..=12 {
        server.run(&format!("policy load {WWW} {ttl} --ttl"));
        answers.extend(server.addresses(A, 0));
    }

    assert!(
        answers.windows(4).all(|window| window[0] == window[3] && window[0] != window[1]),
        "{answers:?}"
    );
}
