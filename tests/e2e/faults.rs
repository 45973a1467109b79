//! Policies that pass validation and then misbehave.

use hickory_proto::rr::RecordType::A;
use windrose_harness::wasm::{FIRST, Policy, SECOND, once_live};
use windrose_harness::{TestDir, assert_no_steady_growth, wait_until};

use crate::assert_contains;
use crate::rig::{TestServer, WWW, named_service, service};

const ENDPOINTS: [&str; 4] = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4 tier = 1"];

#[test]
fn every_kind_of_fault_is_counted_and_the_query_is_still_answered() {
    let server = TestServer::serve("", &service("answers = 2", &ENDPOINTS));
    let faults = [
        ("(unreachable)", "trap"),
        ("(call $recurse)", "trap"),
        ("(drop (i32.load (i32.const -8)))", "trap"),
        ("(loop (br 0))", "fuel"),
        ("(loop (memory.fill (i32.const 0) (i32.const 1) (i32.const 2000000)) (br 0))", "fuel"),
        ("(loop (drop (memory.grow (i32.const 100))) (br 0))", "memory"),
        ("(loop (drop (table.grow $table (ref.null func) (i32.const 5000))) (br 0))", "memory"),
        ("(return (i32.const 3))", "bad_pick"),
        ("(return (i32.const 65536))", "bad_pick"),
        ("(call $add_pick (i32.const 0))", "bad_pick"),
        ("(call $add_pick (i32.const 3))", "bad_pick"),
        ("(call $add_pick (i32.const 1)) (call $add_pick (i32.const 2))", "bad_pick"),
    ];

    for (body, kind) in faults {
        server.load_policy(
            Policy { select: &once_live(&format!("{body} (i32.const 0)")), ..FIRST },
            "",
        );
        server.assert_shares(A, 300, &[0, 1, 2].map(|index| (ENDPOINTS[index], 2.0 / 3.0)));
        let series = format!(
            "windrose_service_faults_total{{service=\"{WWW}\",role=\"select\",kind=\"{kind}\"}}"
        );
        // Backoff keeps a policy that always fails from being called for every query.
        assert!((1.0..20.0).contains(&server.metric(&series)), "{body}");
    }

    assert!(server.metric("windrose_policy_faults_total") >= faults.len() as f64);
    assert_eq!(server.service_status()["fallback_answers"], 300 * faults.len());
    server.wait_for_log("policy=mine.wasm backoff=1s fault=`select` ran out of fuel");
}

#[test]
fn a_failed_instance_frees_its_memory() {
    let mut server = TestServer::serve("", &service("", &ENDPOINTS));
    let fill = "(memory.fill (i32.const 65536) (i32.const 1) (i32.const 2000000))";
    let mut version = 0;

    // Each instance fills 2 MB when it starts, and later grows until it reaches the limit.
    assert_no_steady_growth("the server's memory in MB", 1.0, || {
        version += 1;
        let grow =
            format!("(loop (drop (memory.grow (i32.const 100))) (br 0)) (i32.const {version})");
        let faults = server.metric("windrose_policy_faults_total");
        server.load_policy(Policy { start: fill, select: &once_live(&grow), ..FIRST }, "");

        assert_eq!(server.answered_addresses().len(), 3);
        assert!(server.metric("windrose_policy_faults_total") > faults);
        server.process().anonymous_memory()
    });
}

#[test]
fn a_fault_does_not_affect_other_services_and_the_policy_is_retried() {
    let keys = "select = \"mine.wasm\"";
    let mut server = TestServer::new(
        "",
        &(named_service("api.example.com", keys, &ENDPOINTS) + &service(keys, &ENDPOINTS)),
    );
    server.dir.write(
        "mine.wasm",
        Policy { update: "(if (local.get $drained) (then (unreachable)))", ..FIRST }.build(),
    );
    server.start();

    server.run("drain api.example.com 192.0.2.1");
    for group in 0..100 {
        assert_ne!(
            server.query("api.example.com", A, group).answers[0].data.to_string(),
            "192.0.2.1"
        );
        assert_eq!(server.addresses(A, group), ["192.0.2.1"]);
    }
    assert_contains!(server.run("status api.example.com"), "(faults: ");

    server.run("undrain api.example.com 192.0.2.1");
    let is_first = |group| {
        server.query("api.example.com", A, group).answers[0].data.to_string() == "192.0.2.1"
    };
    wait_until("the policy decides again", || (0..50).all(is_first));
}

#[test]
fn a_service_that_keeps_failing_is_isolated_so_that_others_keep_their_state() {
    // The module returns its call count as the TTL. It faults for a service that wants two answers.
    for fault in ["(unreachable)", "(drop (memory.grow (i32.const 40)))"] {
        let select = &once_live(&format!(
            "(if (i32.eq (local.get 2) (i32.const 2)) (then {fault})) (i32.const 0)"
        ));
        let module_dir = TestDir::default();
        let module =
            module_dir.write("mine.wasm", Policy { select, ttl: "(call $count)", ..FIRST }.build());
        let failing_service = named_service(
            "api.example.com",
            &format!("select = {module:?}\nanswers = 2"),
            &ENDPOINTS,
        );
        let server = TestServer::serve_with_one_worker(
            &(service(&format!("ttl = {module:?}"), &ENDPOINTS) + &failing_service),
        );

        let faults = || server.metric("windrose_policy_faults_total");
        let fail_until = |count| {
            wait_until("the policy fails again", || {
                for _ in 0..20 {
                    assert!(!server.query("api.example.com", A, 0).answers.is_empty());
                }
                faults() >= count
            });
        };

        fail_until(1.0);
        wait_until("the failing service is isolated", || {
            server.json("status")["services"][1]["select"]["last_fault"].is_string()
        });

        let calls = server.query(WWW, A, 0).answers[0].ttl;
        fail_until(faults() + 1.0);
        assert_eq!(server.query(WWW, A, 0).answers[0].ttl, calls + 1, "{fault}");
        assert_eq!(server.service_status()["fallback_answers"], 0);
    }
}

#[test]
fn a_thousand_failing_services_use_bounded_memory() {
    let name = |number| format!("s{number}.example.com");
    let services: String = (0..1000)
        .map(|number| named_service(&name(number), "select = \"mine.wasm\"", &ENDPOINTS))
        .collect();
    let mut server = TestServer::new("", &services);
    let trap = &once_live("(unreachable)");
    let start = "(memory.fill (i32.const 65536) (i32.const 1) (i32.const 200000))";
    server.dir.write("mine.wasm", Policy { start, select: trap, ..FIRST }.build());
    server.start();
    let mut numbers = (0..1000).cycle();
    let mut faults = 0.0;

    // A round would add 10 MB if each failed service kept an instance.
    assert_no_steady_growth("the server's memory in MB", 3.0, || {
        let target = faults + 50.0;
        wait_until("fifty more have failed", || {
            for number in numbers.by_ref().take(50) {
                assert_ne!(
                    server.query(&name(number), A, 0).answers[0].data.to_string(),
                    "192.0.2.4"
                );
            }
            faults = server.metric("windrose_policy_faults_total");
            faults >= target
        });
        server.process().anonymous_memory()
    });
}

#[test]
fn a_fault_in_save_or_restore_loses_the_state_but_no_answer() {
    let oversized_state = "(i32.store (i32.const 48) (i32.const 1900000))";
    let cases = [
        ("(unreachable)", "", "`save` trapped"),
        ("(loop (br 0))", "", "`save` ran out of fuel"),
        (oversized_state, "", "`save` trapped"),
        ("", "(unreachable)", "`restore` trapped"),
    ];

    for (save, restore, fault) in cases {
        let server = TestServer::serve_with_one_worker(&service("", &ENDPOINTS));
        server.load_policy(Policy { save, ..FIRST }, "");
        assert_eq!(server.addresses(A, 0), [ENDPOINTS[0]]);

        server.load_policy(Policy { restore, ..SECOND }, "");
        assert_ne!(server.addresses(A, 0), ["192.0.2.4"]);
        server.wait_for_log(fault);
        server.wait_for_answers(&[ENDPOINTS[1]]);
        assert_eq!(server.metric("windrose_policy_faults_total"), 1.0);
    }
}

#[test]
fn a_ttl_is_clamped_and_a_failing_ttl_policy_gives_a_short_one() {
    let server = TestServer::serve("", &service("", &ENDPOINTS));
    let cases = [
        ("(i32.const -1)", "--ttl", 86_400),
        ("(i32.const -1)", "--ttl --param max=2d", 172_800),
        ("(i32.const 0)", "--ttl", 1),
        ("(i32.const 3)", "--ttl --param min=20", 20),
        ("(unreachable)", "--ttl", 30),
        ("(unreachable)", "--ttl --param max=10", 10),
    ];

    for (body, flags, ttl) in cases {
        server.load_policy(Policy { ttl: &once_live(body), ..FIRST }, flags);
        assert_eq!(server.query(WWW, A, 0).answers[0].ttl, ttl, "{body} {flags}");
    }
}

#[test]
fn a_selection_policy_learns_the_ttl_of_its_previous_pick() {
    let server = TestServer::serve_with_one_worker(&service("ttl = 2", &ENDPOINTS));
    server.load_policy(Policy { select: "(call $previous_ttl)", ..FIRST }, "");
    assert_eq!([server.addresses(A, 0), server.addresses(A, 0)], [["192.0.2.1"], ["192.0.2.3"]]);
}

#[test]
fn policy_log_messages_are_rate_limited() {
    let server = TestServer::serve("", &service("", &ENDPOINTS));
    let flood =
        "(call $log (i32.const 2) (i32.const 64) (i32.const 11)) ".repeat(100) + "(i32.const 0)";
    server.load_policy(Policy { select: &flood, ..FIRST }, "");

    let started = std::time::Instant::now();
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);

    let allowed = 2 * (21 + started.elapsed().as_millis() as usize / 200);
    server.wait_for_log("policy says: hello world");
    assert!(server.log().matches("hello world").count() <= allowed);
}
