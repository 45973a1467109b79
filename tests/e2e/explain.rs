//! The command `windrose explain`.

use hickory_proto::rr::RecordType::A;
use serde_json::json;
use windrose_harness::free_port;
use windrose_harness::wasm::{FIRST, Policy, once_live};

use crate::assert_contains;
use crate::rig::{
    Backend, TestServer, WWW, addresses, ecs_scope, named_service, service, web_check,
};

#[test]
fn explain_gives_a_reason_for_each_endpoint() {
    let port = free_port();
    let _up = [2, 4, 5, 6].map(|host| Backend::start(&format!("127.0.0.{host}"), port));
    let endpoints = [
        "127.0.0.2",
        "127.0.0.3",
        "127.0.0.4",
        "127.0.0.5 tier = 2",
        "127.0.0.6 weight = 0",
        "::1",
    ];
    let keys = "check = \"web\"\nttl = \"health-ttl\"\n\
                all_down = { fallback = [\"192.0.2.9\", \"2001:db8::9\"] }";
    let server = TestServer::serve("", &(web_check(port, "") + &service(keys, &endpoints)));
    server.run("drain www.example.com 127.0.0.4");

    let explained = server.json("explain WWW.example.com. --client 203.0.113.7");
    let reports = explained["decisions"][0]["endpoints"].as_array().unwrap();
    let reasons: Vec<_> = reports.iter().map(|report| report["reason"].as_str().unwrap()).collect();
    let other_family = "of the other address family";
    let expected = [
        "up",
        "down",
        "drained",
        "in tier 2, behind tier 0",
        "of weight 0, behind those with weight",
        other_family,
        "a fallback, which is not needed",
        other_family,
    ];
    assert_eq!(reasons, expected);
    assert_eq!(reports.iter().filter(|report| report["eligible"] == true).count(), 1);
    assert_eq!([&explained["ttl"], &explained["scope"]], [10, 0]);

    assert_contains!(
        server.run("explain www.example.com --client 203.0.113.7"),
        "down (last check: ",
        "weighted read nothing about the client and chose 127.0.0.2",
        "www.example.com. 10 IN A 127.0.0.2",
    );
    assert_contains!(
        server.run("explain www.example.com --type aaaa"),
        "a fallback, and no other endpoint is available"
    );
}

#[test]
fn explain_agrees_with_the_answers_on_the_wire() {
    let server = TestServer::serve(
        "",
        &service("select = \"hash\"", &["192.0.2.1", "192.0.2.2", "192.0.2.3"]),
    );
    server.run("policy load www.example.com failover --canary 40");

    let mut facts = Vec::new();
    for (group, reply) in server.query_groups(A, 20).enumerate() {
        let explained = server.json(&format!("explain {WWW} --client 10.0.{group}.99"));
        let call = &explained["decisions"][0]["calls"][0];
        assert_eq!(call["picks"], json!(addresses(&reply)));
        assert_eq!(explained["scope"], ecs_scope(&reply));
        facts.push(format!("{} {}", call["part"], call["facts"]));
    }
    facts.sort();
    facts.dedup();
    assert_eq!(facts, [r#""canary" []"#, r#""live" ["group"]"#]);

    let from_resolver = server.json("explain www.example.com --resolver 127.0.0.1");
    assert_eq!(
        from_resolver["decisions"][0]["calls"][0]["picks"][0],
        server.dig("+short www.example.com")
    );
}

#[test]
fn explain_changes_no_state_and_no_counter() {
    let server = TestServer::serve_with_one_worker(&service("", &["192.0.2.1", "192.0.2.2"]));
    server.load_policy(Policy { ttl: "(call $count)", ..FIRST }, "--ttl");
    let log_then_trap = "(call $log (i32.const 3) (i32.const 64) (i32.const 5)) (unreachable)";
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 1);
    server.load_policy(
        Policy { select: &once_live(log_then_trap), ..FIRST },
        "--shadow --max-faults 1",
    );

    let before = server.service_status();
    for _ in 0..3 {
        assert_contains!(
            server.run("explain www.example.com"),
            "(shadow) returned no result: `select` trapped",
            "log: hello"
        );
    }

    assert_eq!(server.service_status(), before);
    assert_eq!(
        server.metric("windrose_queries_total") + server.metric("windrose_policy_faults_total"),
        1.0
    );
    assert!(!server.log().contains("hello"));
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 2);
}

#[test]
fn explain_follows_the_zone_and_rejects_invalid_input() {
    let services =
        named_service("*.w.example.com", "", &["2001:db8::1"]) + &service("", &["192.0.2.1"]);
    let server = TestServer::serve("alias CNAME www", &services);
    server.run("drain www.example.com 192.0.2.1");

    let cases = [
        ("alias.example.com", "no endpoint is eligible"),
        (
            "a.w.example.com --client 2001:db8:1:2ff::1",
            "AAAA for ECS 2001:db8:1:200::/56\n\nservice *.w.example.com",
        ),
        ("ns1.example.com --client 10.1.0.0/16", "IN A 198.51.100.53"),
        ("none.example.com", "reply: NXDOMAIN"),
        ("example.org", "reply: REFUSED"),
    ];
    for (arguments, expected) in cases {
        assert_contains!(server.run(&format!("explain {arguments}")), expected);
    }

    let cases = [
        ("a..b", "is not a domain name"),
        ("www.example.com --client here", "is neither an address nor a network"),
        ("www.example.com --client 10.0.0.0/33", "has an impossible prefix length"),
        ("www.example.com --type AA", "is no record type"),
        ("www.example.com --type A&B", "is no record type"),
    ];
    for (arguments, expected) in cases {
        assert_contains!(server.run_failing(&format!("explain {arguments}")), expected);
    }
    assert_eq!(server.curl("/api/v1/explain?nam=x", &[]).0, 400);
}

#[test]
fn the_resolver_is_shown_to_stand_in_for_an_unroutable_prefix() {
    let server =
        TestServer::new("", &service("select = \"hash\"", &["192.0.2.1", "192.0.2.2"])).started();
    let explain = |client| {
        server.run(&format!("explain www.example.com --client {client} --resolver 11.0.0.1"))
    };

    assert_contains!(
        explain("10.1.2.3"),
        "from 11.0.0.1, because ECS 10.1.2.0/24 is unroutable",
        "scope /8"
    );
    assert_contains!(explain("12.1.2.3"), "for ECS 12.1.2.0/24", "scope /24");
}
