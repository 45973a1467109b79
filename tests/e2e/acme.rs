//! ACME DNS-01 challenges.

use serde_json::json;
use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::{Fleet, TestServer, WWW, service};

/// Returns the TXT values of a name's challenge, separated by spaces.
fn challenges(server: &TestServer, name: &str) -> String {
    server.dig(&format!("+short _acme-challenge.{name} TXT")).replace('"', "").replace('\n', " ")
}

#[test]
fn challenges_overlay_the_zone_survive_a_restart_and_expire() {
    let records = "_acme-challenge TXT own\n*.wild CNAME ns1\n\
                   _acme-challenge.away CNAME elsewhere.example.\nsub NS ns1";
    let mut server = TestServer::serve(records, &service("", &["192.0.2.1"]));
    for arguments in [
        "example.com one",
        "*.Example.COM. -two",
        "_acme-challenge.a.b.example.com. deep",
        "x.wild.example.com wild",
    ] {
        server.run(&format!("acme present {arguments}"));
    }

    server.restart();
    assert_eq!(
        ["example.com", "a.b.example.com", "x.wild.example.com"]
            .map(|name| challenges(&server, name)),
        ["-two one own", "deep", "wild"]
    );
    assert_contains!(server.dig("b.example.com"), "NOERROR", "ANSWER: 0");
    assert_contains!(server.dig("x.wild.example.com"), "CNAME ns1");
    assert_contains!(server.run("acme"), "_acme-challenge.a.b.example.com", "deep");

    server.run("acme cleanup example.com -two");
    server.run("acme cleanup a.b.example.com");
    assert_eq!(challenges(&server, "example.com"), "one own");
    assert_contains!(server.dig("b.example.com"), "NXDOMAIN");

    for (name, cause) in [
        ("example.org", "in no zone"),
        ("away.example.com", "is a CNAME"),
        ("x.sub.example.com", "is delegated"),
    ] {
        assert_contains!(server.run_failing(&format!("acme present {name} x")), cause);
    }

    let token = server.create_token(&format!("certbot --role operator --service {WWW}"));
    let present = |name| {
        let body = json!({ "name": name, "value": "brief", "lasts_seconds": 5 });
        let (status, _) = server.api_call(&token, "acme/present", Some(body));
        status
    };
    assert_eq!(present("example.com"), 403);

    // On a busy machine the challenge may expire before it is queried.
    wait_until("the challenge is served", || {
        assert_eq!(present(WWW), 200);
        challenges(&server, WWW) == "brief"
    });
    wait_until("the challenge has expired", || challenges(&server, WWW).is_empty());

    server
        .dir
        .write("state/challenges.msgpack", include_bytes!("../fixtures/challenges-1.msgpack"));
    server.restart();
    assert_eq!(challenges(&server, WWW), "first");
}

#[test]
fn every_node_serves_a_challenge_when_the_command_returns() {
    let fleet = Fleet::<2>::serve("");
    fleet.nodes[0].run("acme present www.example.com proof");
    assert_eq!(challenges(&fleet.nodes[1], WWW), "proof");

    fleet.nodes[1].run("acme cleanup www.example.com proof");
    assert_eq!(challenges(&fleet.nodes[0], WWW), "");
}
