//! Policy trials: shadows and canaries.

use std::collections::BTreeSet;
use std::time::Instant;

use hickory_proto::rr::RecordType::A;
use serde_json::{Value, json};
use windrose_harness::wait_until;
use windrose_harness::wasm::{FIRST, Policy, SECOND, once_live};

use crate::assert_contains;
use crate::rig::{TestServer, WWW, addresses, ecs_scope, service};

const ENDPOINTS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

fn serve() -> TestServer {
    TestServer::serve("", &service("select = \"failover\"", &ENDPOINTS))
}

/// Returns the status of the trial in one role of www.
fn trial(server: &TestServer, role: &str) -> Value {
    server.service_status()[role]["trial"].take()
}

fn shares(score: &Value) -> Vec<f64> {
    score["endpoints"]
        .as_array()
        .unwrap()
        .iter()
        .map(|endpoint| endpoint["share"].as_f64().unwrap())
        .collect()
}

/// Returns those of the first thousand client groups that get the second endpoint.
fn groups_in_canary(server: &TestServer) -> BTreeSet<usize> {
    let replies = server.query_groups(A, 1000).inspect(|reply| assert_eq!(ecs_scope(reply), 24));
    replies
        .enumerate()
        .filter(|(_, reply)| addresses(reply) == [ENDPOINTS[1]])
        .map(|(group, _)| group)
        .collect()
}

#[test]
fn a_shadow_changes_no_answer_and_is_compared() {
    let server = serve();
    server.run("policy load www.example.com hash --shadow");
    server
        .load_policy(Policy { ttl: "(i32.const 500)", ..FIRST }, "--ttl --param max=200 --shadow");
    for reply in server.query_groups(A, 1000) {
        assert_eq!(
            (addresses(&reply), reply.answers[0].ttl, ecs_scope(&reply)),
            (vec![ENDPOINTS[0].into()], 30, 0)
        );
    }

    let select = trial(&server, "select");
    let ttl = trial(&server, "ttl");
    assert_eq!(shares(&select["live_score"]), [1.0, 0.0]);
    let first = shares(&select["candidate_score"])[0];
    assert!((0.3..0.7).contains(&first) && select["agreement"] == first, "{select}");
    let fuel =
        ["live_score", "candidate_score"].map(|side| select[side]["mean_fuel"].as_f64().unwrap());
    assert!(0.0 < fuel[0] && fuel[0] < fuel[1], "{fuel:?}");
    assert_eq!(
        [&ttl["agreement"], &ttl["live_score"]["mean_ttl"], &ttl["candidate_score"]["mean_ttl"]],
        [0.0, 30.0, 200.0]
    );

    assert_contains!(
        server.run("status"),
        "select is on trial: a shadow, agreeing in",
        "100.0% at 200s"
    );
    assert_eq!(
        server.metric("windrose_answers_total{service=\"www.example.com\",endpoint=\"192.0.2.2\"}"),
        0.0
    );

    // A reload that leaves the service alone leaves the counts too.
    server.run("reload");
    assert_eq!(trial(&server, "select"), select);
    assert_contains!(
        server.run_failing("policy promote www.example.com"),
        "say which with --select or --ttl"
    );
}

#[test]
fn a_random_policy_agrees_with_itself() {
    let server = TestServer::serve("", &service("", &ENDPOINTS));
    server.run("policy load www.example.com weighted --shadow");
    assert_eq!(server.answered_addresses(), ENDPOINTS);
    assert_eq!(trial(&server, "select")["agreement"], 1.0);
}

#[test]
fn an_expensive_shadow_is_called_less_often() {
    let server = serve();
    let count_down = "(local.set $now (i64.const 25000))
        (loop (br_if 0 (i64.ne (i64.const 0) (local.tee $now (i64.sub (local.get $now) (i64.const 1))))))
        (i32.const 1)";
    server.load_policy(Policy { select: count_down, ..FIRST }, "--shadow");

    let started = Instant::now();
    assert_eq!(server.query_groups(A, 10_000).count(), 10_000);
    let score = trial(&server, "select")["candidate_score"].take();
    let [decisions, fuel] = ["decisions", "mean_fuel"].map(|key| score[key].as_f64().unwrap());

    // Each of two workers has 20 million fuel a second, a burst of a tenth of that, and one extra
    // call.
    let allowed = 2.0 * (20e6 * (started.elapsed().as_secs_f64() + 0.1) / fuel + 1.0);
    assert!(fuel > 150_000.0 && (20.0..=allowed).contains(&decisions), "{decisions} of {allowed}");
}

#[test]
fn a_canary_has_the_same_groups_on_every_worker_and_node() {
    let mut server = serve();
    let other = serve();
    server.load_policy(SECOND, "--canary 20");
    other.load_policy(SECOND, "--canary 20%");

    let canary_groups = groups_in_canary(&server);
    assert!((150..250).contains(&canary_groups.len()), "{}", canary_groups.len());
    let status = trial(&server, "select");
    assert_eq!(status["candidate_score"]["decisions"], canary_groups.len());
    assert_eq!(status["live_score"]["decisions"], 1000 - canary_groups.len());
    assert_eq!(
        server.metric(&format!(
            "windrose_trial_share{{service=\"{WWW}\",role=\"select\",mode=\"canary\"}}"
        )),
        0.2
    );

    assert_eq!(groups_in_canary(&other), canary_groups);
    server.restart();
    assert_eq!(groups_in_canary(&server), canary_groups);
    // Nodes of different releases must agree too.
    assert_eq!(Vec::from_iter(canary_groups.iter().take(6).copied()), [10, 13, 15, 19, 20, 21]);

    server.load_policy(SECOND, "--canary 60");
    let larger_canary = groups_in_canary(&server);
    assert!((530..670).contains(&larger_canary.len()) && larger_canary.is_superset(&canary_groups));

    server.load_policy(SECOND, "--canary 100");
    assert_eq!(groups_in_canary(&server).len(), 1000);
    server.run("policy rollback www.example.com");
    assert!(
        server
            .query_groups(A, 100)
            .all(|reply| ecs_scope(&reply) == 0 && addresses(&reply) == [ENDPOINTS[0]])
    );
}

#[test]
fn a_canary_is_a_fair_sample_for_a_policy_that_hashes() {
    let server = TestServer::serve("", &service("select = \"hash\"", &ENDPOINTS));
    server.run("policy load www.example.com 5m --ttl --canary 10");
    let canary_replies: Vec<_> =
        server.query_groups(A, 3000).filter(|reply| reply.answers[0].ttl == 300).collect();
    let first = canary_replies.iter().filter(|reply| addresses(reply) == [ENDPOINTS[0]]).count();
    assert!(
        (240..360).contains(&canary_replies.len()) && first.abs_diff(canary_replies.len() / 2) < 40
    );

    assert_contains!(server.run("policy promote www.example.com"), "now has ttl = 300s");
    assert!(server.query_groups(A, 100).all(|reply| reply.answers[0].ttl == 300));
}

#[test]
fn a_candidate_that_keeps_failing_is_rolled_back_and_loses_no_answer() {
    let mut server = serve();
    let trap = &once_live("(unreachable)");
    let cases = [
        ("select", "--shadow", 3),
        ("select", "--canary 100 --max-faults 1", 1),
        ("ttl", "--ttl --canary 50 --max-faults 2", 2),
    ];

    for (count, (role, flags, faults)) in cases.into_iter().enumerate() {
        server.load_policy(Policy { select: trap, ttl: trap, ..FIRST }, flags);
        wait_until("the trial ends", || {
            for group in 0..10 {
                let reply = server.query(WWW, A, group);
                assert_eq!(
                    (addresses(&reply), reply.answers[0].ttl),
                    (vec![ENDPOINTS[0].into()], 30)
                );
            }
            trial(&server, role).is_null()
        });

        let cause = format!("it reached fault {faults}, and the last was: `{role}` trapped");
        assert_contains!(
            server.run("status"),
            "the candidate mine.wasm was rolled back at",
            &cause
        );
        server.wait_for_log(&format!("was rolled back: {cause}"));
        assert_eq!(server.metric("windrose_automatic_rollbacks_total"), count as f64 + 1.0);
    }

    assert_eq!(server.service_status()["fallback_answers"], 0);
    server.restart();
    assert_contains!(server.run("policy list"), "(the server)", "ended the trial of");
    assert!(trial(&server, "ttl").is_null());
}

#[test]
fn a_manual_rollback_after_an_automatic_one_leaves_the_live_policy() {
    let server = serve();
    server.load_policy(Policy { save: "(unreachable)", ..SECOND }, "");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);

    server.load_policy(
        Policy { select: &once_live("(unreachable)"), ..FIRST },
        "--shadow --max-faults 1",
    );
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
    server.wait_for_log("was rolled back");

    assert_contains!(server.run("policy rollback www.example.com"), "had already rolled back");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
    // The live policy was not asked for its state.
    assert_eq!(server.service_status()["select"]["faults"], 0);
    assert_contains!(server.run("policy rollback www.example.com"), "now has select = failover");
}

#[test]
fn new_trial_settings_reset_the_fault_count() {
    let server = serve();
    let failing = Policy { select: &once_live("(unreachable)"), ..FIRST };
    server.load_policy(failing, "--shadow --max-faults 9");
    server.addresses(A, 0);
    wait_until("the candidate has failed", || trial(&server, "select")["candidate"]["faults"] == 1);

    server.load_policy(failing, "--canary 10 --max-faults 1");
    assert_eq!(trial(&server, "select")["candidate"]["faults"], 0);
}

#[test]
fn a_failing_shadow_of_the_live_module_leaves_its_state_alone() {
    let server = TestServer::serve_with_one_worker(&service("", &ENDPOINTS));
    // The module returns its call count as the TTL, and traps if it has parameters.
    let counting = Policy {
        configure: "(i32.store (i32.add (i32.const 128) (local.get 0)) (i32.sub (local.get 4) (i32.const 2)))",
        ttl: &once_live(
            "(if (i32.load8_u (i32.add (i32.const 128) (local.get 0))) (then (unreachable))) (call $count)",
        ),
        ..FIRST
    };

    server.load_policy(counting, "--ttl");
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 1);

    server.load_policy(counting, "--ttl --param x=1 --shadow --max-faults 1");
    assert_eq!([1, 2, 3].map(|group| server.query(WWW, A, group).answers[0].ttl), [2, 3, 4]);
    server.wait_for_log("was rolled back");
    assert_eq!(server.query(WWW, A, 0).answers[0].ttl, 5);
}

#[test]
fn a_trial_ends_when_its_baseline_is_replaced_or_its_module_is_lost() {
    let mut server = serve();

    server.load_policy(SECOND, "--canary 100");
    assert_contains!(
        server.run("policy load www.example.com round-robin"),
        "this ends the trial of mine.wasm"
    );

    server.load_policy(SECOND, "--canary 100");
    server.edit("\"failover\"", "\"hash\"");
    assert_contains!(server.run("reload"), "which ends the trial of mine.wasm");

    server.load_policy(SECOND, "--canary 100");
    server.kill();
    std::fs::remove_dir_all(server.dir.path().join("state/policies")).unwrap();
    server.start();
    assert_contains!(server.log(), "so its trial has ended");
    assert_eq!(server.answered_addresses(), ENDPOINTS);
}

#[test]
fn an_invalid_request_changes_nothing() {
    let server = serve();
    let commands = [
        ("load www.example.com hash --canary 0", "above 0 and up to 100 percent"),
        ("load www.example.com hash --canary 101", "above 0 and up to 100 percent"),
        ("load www.example.com hash --canary NaN", "write a percentage"),
        ("load www.example.com hash --canary 5 --shadow", "cannot be used with"),
        ("load www.example.com hash --max-faults 2", "--shadow"),
        ("load www.example.com hash --shadow --max-faults 0", "must be 1 or more"),
        ("load www.example.com hash --shadow --param a=1", "unknown parameter `a`"),
        ("load www.example.com 20 --ttl --param min=1", "a constant TTL takes no parameters"),
        ("promote www.example.com", "has no candidate; load one with --shadow or --canary"),
        ("rollback www.example.com --ttl", "has no trial or earlier version for `ttl`"),
        ("list nothing.example.com", "there is no service"),
    ];
    for (arguments, reason) in commands {
        assert_contains!(server.run_failing(&format!("policy {arguments}")), reason);
    }

    for route in ["promote", "rollback"] {
        let body = json!({ "service": WWW }).to_string();
        assert_eq!(server.curl(&format!("/api/v1/policies/{route}"), &["-d", &body]).0, 401);
    }
    assert_eq!(server.json("policy list")["history"], json!([]));
}
