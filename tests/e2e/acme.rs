//! ACME challenges.

use serde_json::json;
use windrose_harness::wait_until;

use crate::assert_holds;
use crate::rig::{Fleet, Lab, WWW, service};

fn texts(lab: &Lab, name: &str) -> String {
    lab.dig(&format!("+short _acme-challenge.{name} TXT")).replace('"', "").replace('\n', " ")
}

#[test]
fn challenges_lie_over_the_zone_outlast_a_restart_and_end_by_themselves() {
    let records = "_acme-challenge TXT own\n*.wild CNAME ns1\n_acme-challenge.away CNAME elsewhere.example.\nsub NS ns1";
    let mut lab = Lab::serve(records, &service("", &["192.0.2.1"]));
    for arguments in [
        "example.com one",
        "*.Example.COM. -two",
        "_acme-challenge.a.b.example.com. deep",
        "x.wild.example.com wild",
    ] {
        lab.run(&format!("acme present {arguments}"));
    }
    lab.restart();
    assert_eq!(
        ["example.com", "a.b.example.com", "x.wild.example.com"].map(|it| texts(&lab, it)),
        ["-two one own", "deep", "wild"]
    );
    assert_holds!(lab.dig("b.example.com"), "NOERROR", "ANSWER: 0");
    assert_holds!(lab.dig("x.wild.example.com"), "CNAME ns1");
    assert_holds!(lab.run("acme"), "_acme-challenge.a.b.example.com", "deep");
    lab.run("acme cleanup example.com -two");
    lab.run("acme cleanup a.b.example.com");
    assert_eq!(texts(&lab, "example.com"), "one own");
    assert_holds!(lab.dig("b.example.com"), "NXDOMAIN");
    for (name, cause) in [
        ("example.org", "in no zone"),
        ("away.example.com", "is a CNAME"),
        ("x.sub.example.com", "is delegated"),
    ] {
        assert_holds!(lab.fail(&format!("acme present {name} x")), cause);
    }

    let token = lab.token(&format!("certbot --role operator --service {WWW}"));
    let present = |name| {
        lab.call(
            &token,
            "acme/present",
            Some(json!({ "name": name, "value": "brief", "lasts_seconds": 5 })),
        )
        .0
    };
    assert_eq!(present("example.com"), 403);
    // On a busy machine the challenge may expire before it is queried.
    wait_until("it is served", || {
        assert_eq!(present(WWW), 200);
        texts(&lab, WWW) == "brief"
    });
    wait_until("it has ended", || texts(&lab, WWW).is_empty());

    lab.folder
        .write("state/challenges.msgpack", include_bytes!("../fixtures/challenges-1.msgpack"));
    lab.restart();
    assert_eq!(texts(&lab, WWW), "first");
}

#[test]
fn every_node_serves_a_challenge_when_the_command_returns() {
    let fleet = Fleet::<2>::serve("");
    fleet.nodes[0].run("acme present www.example.com proof");
    assert_eq!(texts(&fleet.nodes[1], WWW), "proof");
    fleet.nodes[1].run("acme cleanup www.example.com proof");
    assert_eq!(texts(&fleet.nodes[0], WWW), "");
}
