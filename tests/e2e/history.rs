//! Promotions, rollbacks, the record of them, and state that passes from one version to the next.

use hickory_proto::rr::RecordType::A;
use serde_json::json;
use windrose_harness::wasm::{FIRST, Policy, SECOND};

use crate::assert_holds;
use crate::rig::{FIXTURE, Lab, WWW, service, under_load};

const THREE: [&str; 3] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
const THIRD: Policy = Policy { select: "(i32.const 2)", ..FIRST };

fn stored_modules(lab: &Lab) -> usize {
    std::fs::read_dir(lab.folder.path().join("state/policies")).unwrap().count()
}

#[test]
fn each_rollback_goes_one_change_further_back_also_after_a_restart() {
    let mut lab = Lab::serve("", &service("select = \"failover\"", &THREE));
    let answer = |lab: &Lab| lab.dig("+noall +answer www.example.com")[17..].replace("IN A ", "");
    let changes = || {
        lab.load(SECOND, "");
        lab.run("policy load www.example.com 1m --ttl");
        lab.load(THIRD, "--shadow");
        lab.load(THIRD, "--canary 50");
        lab.run("policy promote www.example.com");
        lab.load(FIRST, "--shadow");
    };
    under_load(&lab, changes);
    lab.restart();
    for expected in ["60 192.0.2.3", "60 192.0.2.2", "30 192.0.2.2", "30 192.0.2.1"] {
        lab.run("policy rollback www.example.com");
        assert_eq!(answer(&lab), expected);
    }
    assert_holds!(lab.fail("policy rollback www.example.com"), "has no trial or earlier version");
    assert!(lab.service_status()["select"]["file"].is_null());

    let history = lab.json("policy list www.example.com")["history"].take();
    let actions: Vec<_> = history.as_array().unwrap().iter().map(|it| &it["action"]).collect();
    let expected = "load load trial trial promote trial end-trial rollback rollback rollback";
    assert_eq!(actions, Vec::from_iter(expected.split(' ')));
    let first = &history[0];
    let age = humantime::parse_rfc3339(first["time"].as_str().unwrap()).unwrap().elapsed().unwrap();
    assert!(age.as_secs() < 600 && first["by"] == "tester", "{first}");
    let stored = format!("state/policies/{}.wasm", first["sha256"].as_str().unwrap());
    assert_eq!(std::fs::read(lab.folder.path().join(stored)).unwrap(), SECOND.build());
}

#[test]
fn an_edit_of_the_files_module_can_be_rolled_back_until_the_next_edit() {
    let mut lab = Lab::new("", &service("select = \"./named.wasm\"", &THREE));
    lab.folder.write("named.wasm", FIRST.build());
    lab.start();
    lab.folder.write("named.wasm", SECOND.build());
    lab.run("reload");
    assert_eq!(lab.answered(), [THREE[1]]);
    assert_holds!(lab.run("policy list"), "(the file)");
    lab.run("policy rollback www.example.com");
    lab.run("reload");
    lab.restart();
    assert_eq!(lab.answered(), [THREE[0]]);

    lab.folder.write("named.wasm", THIRD.build());
    assert_holds!(
        lab.run("policy load www.example.com named.wasm --shadow"),
        "a reload puts it live"
    );
    assert_holds!(lab.run("reload"), "in place of the loaded ./named.wasm");
    assert_eq!(lab.answered(), [THREE[2]]);
}

#[test]
fn the_history_and_its_modules_are_bounded() {
    let lab = Lab::serve("", &service("", &THREE));
    for ttl in 1..=30 {
        lab.load(Policy { ttl: &format!("(i32.const {ttl})"), ..FIRST }, "--ttl");
    }
    assert_eq!(lab.json("policy list")["history"].as_array().unwrap().len(), 20);
    assert_eq!(stored_modules(&lab), 21);
    (0..20).for_each(|_| drop(lab.run("policy rollback www.example.com")));
    assert_eq!(lab.ask(WWW, A, 0).answers[0].ttl, 10);
    lab.fail("policy rollback www.example.com");
}

#[test]
fn a_rollback_passes_over_a_version_whose_module_is_lost() {
    let mut lab = Lab::serve("", &service("select = \"failover\"", &THREE));
    lab.load(SECOND, "");
    lab.run("policy load www.example.com hash");
    lab.kill();
    std::fs::remove_dir_all(lab.folder.path().join("state/policies")).unwrap();
    lab.start();
    assert_holds!(
        lab.run("policy rollback www.example.com"),
        "passed over a version",
        "now has select = failover"
    );
}

#[test]
fn a_change_that_cannot_be_saved_is_refused() {
    let lab = Lab::serve("", &service("select = \"failover\"", &THREE));
    lab.folder.write("state/policies.msgpack/in-the-way", "");
    assert_holds!(
        lab.fail("policy load www.example.com hash"),
        "cannot write state/policies.msgpack"
    );
    assert_eq!(lab.answered(), [THREE[0]]);
    assert_eq!(lab.json("policy list")["history"], json!([]));
}

#[test]
fn state_passes_to_whichever_version_replaces_another() {
    let lab = Lab::serve_on_one_core(&service("", &THREE));
    lab.folder.write("counting.wasm", FIXTURE);
    let load = |flags| lab.run(&format!("policy load {WWW} counting.wasm --ttl --param {flags}"));
    let ttls = || [0, 1].map(|group| lab.ask(WWW, A, group).answers[0].ttl);
    load("base=100");
    assert_eq!(ttls(), [100, 101]);
    load("base=200");
    lab.run("reload");
    assert_eq!(ttls(), [202, 203]);
    load("base=300 --canary 100");
    assert_eq!(ttls(), [300, 301]);
    load("base=300 --canary 100 --max-faults 9");
    assert_eq!(ttls(), [302, 303]);
    lab.run("policy rollback www.example.com");
    assert_eq!(ttls(), [204, 205]);
    lab.run("policy rollback www.example.com");
    assert_eq!(ttls(), [106, 107]);
}

#[test]
fn round_robin_keeps_its_turn_when_it_is_configured_again() {
    let lab = Lab::serve_on_one_core(&service("select = \"round-robin\"", &THREE));
    let mut answers = Vec::new();
    for ttl in 1..=12 {
        lab.run(&format!("policy load {WWW} {ttl} --ttl"));
        answers.extend(lab.addresses(A, 0));
    }
    assert!(answers.windows(4).all(|it| it[0] == it[3] && it[0] != it[1]), "{answers:?}");
}
