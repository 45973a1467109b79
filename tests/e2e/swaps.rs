//! `policy load`, and changes under load.

use hickory_proto::rr::RecordType::A;
use windrose_harness::wasm::{FIRST, Policy, SECOND};

use crate::assert_contains;
use crate::rig::{TestServer, WWW, service, under_load};

const ENDPOINTS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

#[test]
fn policy_swaps_and_reloads_under_load_lose_no_query() {
    let server = TestServer::serve("", &service("ttl = 30", &ENDPOINTS));
    server.dir.write("first.wasm", FIRST.build());
    server.dir.write("second.wasm", SECOND.build());

    let changes = || {
        for round in 0..10 {
            for (policy, answer) in [
                ("first.wasm", ENDPOINTS[0]),
                ("second.wasm", ENDPOINTS[1]),
                ("failover", ENDPOINTS[0]),
            ] {
                server.run(&format!("policy load {WWW} {policy}"));
                assert!((0..20).all(|group| server.addresses(A, group) == [answer]));
            }

            server.edit(&format!("ttl = {}", 30 + round), &format!("ttl = {}", 31 + round));
            server.run("reload");
            assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 31 + round);
        }
    };

    assert_eq!(under_load(&server, changes), ENDPOINTS);
    assert_eq!(server.service_status()["fallback_answers"], 0);

    let answers = ENDPOINTS.map(|ip| {
        server.metric(&format!("windrose_answers_total{{service=\"{WWW}\",endpoint=\"{ip}\"}}"))
    });
    assert_eq!(answers[0] + answers[1], server.metric("windrose_queries_total"));
}

#[test]
fn an_invalid_module_is_rejected_with_the_reason_and_the_old_one_keeps_serving() {
    let server = TestServer::serve("", &service("select = \"failover\"", &ENDPOINTS));
    let component = |text| wat::parse_str(text).unwrap();
    let mistyped = r#"(component
        (core module $m (func (export "f"))) (core instance $i (instantiate $m))
        (func $f (canon lift (core func $i "f")))
        (instance $e (export "configure" (func $f)) (export "update" (func $f)) (export "select" (func $f)))
        (export "windrose:policy/selection@1.0.0" (instance $e)))"#;
    let wasi =
        r#"(component (import "wasi:random/random@0.2.0" (instance (export "get" (func)))))"#;
    let huge_refusal =
        "(i32.store (i32.const 16) (i32.const 1)) (i32.store (i32.const 24) (i32.const 2000000))";
    let modules = [
        (b"#!/bin/sh".to_vec(), "not a WebAssembly file"),
        (FIRST.build()[..200].to_vec(), "not a valid WebAssembly component"),
        (vec![0; 9 << 20], "larger than the limit of 8 MiB"),
        (component("(module)"), "exports neither `selection` nor `ttl`"),
        (component(wasi), "wasi:random/random"),
        (component(mistyped), "`selection.configure` has the wrong type"),
        (component(r#"(module (import "env" "clock" (func)))"#), "env"),
        (Policy { start: "(unreachable)", ..FIRST }.build(), "`start` trapped"),
        (Policy { start: "(loop (br 0))", ..FIRST }.build(), "`start` ran out of fuel"),
        (Policy { configure: "(unreachable)", ..FIRST }.build(), "`configure` trapped"),
        (Policy { configure: "(loop (br 0))", ..FIRST }.build(), "`configure` ran out of fuel"),
        (Policy { configure: huge_refusal, ..FIRST }.build(), "`configure` trapped"),
        (Policy { update: "(unreachable)", ..FIRST }.build(), "`update` trapped"),
        (Policy { select: "(i32.const 2)", ..FIRST }.build(), "picked position 2 in a pool of 2"),
    ];
    for (wasm, reason) in modules {
        server.dir.write("bad.wasm", wasm);
        assert_contains!(server.run_failing("policy load www.example.com bad.wasm"), reason);
    }

    let commands = [
        (
            "least-load --param tolerance=-1",
            "refused its parameters: `tolerance` must be 0 or more",
        ),
        ("least-load --param tolerance=high", "parameter `tolerance`: invalid type"),
        ("weighted --param tolerance=1", "unknown parameter `tolerance`"),
        ("health-ttl", "load it with --ttl"),
        ("health-ttl --ttl --param min=1m --param max=5", "`min` (60 s) is above `max` (5 s)"),
        ("wieghted", "did you mean \"weighted\"?"),
        ("missing.wasm", "cannot read missing.wasm"),
    ];
    for (arguments, reason) in commands {
        assert_contains!(server.run_failing(&format!("policy load {WWW} {arguments}")), reason);
    }

    assert_contains!(
        server.run_failing("policy load ww.example.com hash"),
        "did you mean www.example.com?"
    );
    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);
    assert_eq!(server.service_status()["select"]["running"], "failover");
}

#[test]
fn a_loaded_policy_lasts_until_the_configured_one_changes() {
    let mut server = TestServer::serve("", &service("select = \"failover\"\nttl = 30", &ENDPOINTS));
    let file = server.dir.write("mine.wasm", SECOND.build());
    server.run("policy load www.example.com mine.wasm");
    server.run("policy load www.example.com mine.wasm --ttl --param max=50");
    std::fs::remove_file(file).unwrap();
    let answer = |server: &TestServer| server.dig("+noall +answer www.example.com");

    server.edit("\"192.0.2.1\"", "\"192.0.2.1\", weight = 9");
    for (from, to) in [("www.", "wwww."), ("wwww.", "www.")] {
        server.edit(from, to);
        server.run("reload");
    }
    server.restart();
    assert_eq!(answer(&server), "www.example.com. 50 IN A 192.0.2.2");
    assert_contains!(
        server.run("status"),
        "mine.wasm (loaded; differs from the file, which has failover)"
    );
    assert_contains!(
        server.run("policy list"),
        "round-robin",
        "mine.wasm max=50s (loaded; differs from the file, which has 30s)"
    );

    server.edit("ttl = 30", "ttl = 40");
    assert_contains!(
        server.run("reload"),
        "now has 40s from the file, in place of the loaded mine.wasm"
    );
    assert_eq!(answer(&server), "www.example.com. 40 IN A 192.0.2.2");

    // An edit made while the server is down counts too, and undoing it does not restore the policy.
    server.edit("\"failover\"", "\"hash\"");
    server.restart();
    server.edit("\"hash\"", "\"failover\"");
    server.restart();
    assert_eq!(answer(&server), "www.example.com. 40 IN A 192.0.2.1");
    assert!(server.service_status()["select"]["file"].is_null());
}

#[test]
fn a_damaged_stored_module_is_replaced_by_the_configured_policy() {
    let mut server = TestServer::serve("", &service("select = \"failover\"", &ENDPOINTS));
    server.dir.write("mine.wasm", SECOND.build());
    server.run("policy load www.example.com mine.wasm");
    server.run("policy load www.example.com health-ttl --ttl");

    let hash = server.service_status()["select"]["sha256"].take();
    server.dir.write(&format!("state/policies/{}.wasm", hash.as_str().unwrap()), FIRST.build());
    server.restart();
    assert_contains!(
        server.log(),
        "is damaged, so the file's policy runs in place of the loaded one"
    );
    assert_eq!(server.service_status()["select"]["running"], "failover");
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 60);

    server.run("policy load www.example.com 30 --ttl");
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 30);
    server.run("policy load www.example.com mine.wasm");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
}

#[test]
fn a_configured_module_is_read_again_on_reload() {
    let mut server = TestServer::new("", &service("select = \"./mine.wasm\"", &ENDPOINTS));
    server.dir.write("mine.wasm", FIRST.build());
    server.start();
    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);

    // Loading the configured module ends the override, and does not pin its current content.
    server.run("policy load www.example.com hash");
    server.run("policy load www.example.com mine.wasm");
    server.dir.write("mine.wasm", SECOND.build());
    server.run("reload");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);

    server.dir.write("mine.wasm", "");
    assert_contains!(
        server.run_failing("reload"),
        "windrose.toml:10: error",
        "not a WebAssembly file"
    );
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
}
