//! Shadows and canaries.

use std::collections::BTreeSet;
use std::time::Instant;

use hickory_proto::rr::RecordType::A;
use serde_json::{Value, json};
use windrose_harness::wait_until;
use windrose_harness::wasm::{FIRST, Policy, SECOND, once_live};

use crate::assert_holds;
use crate::rig::{Lab, WWW, addresses, scope, service};

const TWO: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

fn serve() -> Lab {
    Lab::serve("", &service("select = \"failover\"", &TWO))
}

fn trial(lab: &Lab, role: &str) -> Value {
    lab.service_status()[role]["trial"].take()
}

fn shares(score: &Value) -> Vec<f64> {
    score["endpoints"].as_array().unwrap().iter().map(|it| it["share"].as_f64().unwrap()).collect()
}

/// Which of the first thousand groups get the second endpoint.
fn in_canary(lab: &Lab) -> BTreeSet<usize> {
    let replies = lab.survey(A, 1000).inspect(|reply| assert_eq!(scope(reply), 24));
    replies
        .enumerate()
        .filter(|(_, it)| addresses(it) == [TWO[1]])
        .map(|(group, _)| group)
        .collect()
}

#[test]
fn a_shadow_changes_no_answer_and_is_compared() {
    let lab = serve();
    lab.run("policy load www.example.com hash --shadow");
    lab.load(Policy { ttl: "(i32.const 500)", ..FIRST }, "--ttl --param max=200 --shadow");
    for reply in lab.survey(A, 1000) {
        assert_eq!(
            (addresses(&reply), reply.answers[0].ttl, scope(&reply)),
            (vec![TWO[0].into()], 30, 0)
        );
    }
    let (select, ttl) = (trial(&lab, "select"), trial(&lab, "ttl"));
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
    assert_holds!(lab.run("status"), "select is on trial: a shadow, agreeing in", "100.0% at 200s");
    assert_eq!(
        lab.metric("windrose_answers_total{service=\"www.example.com\",endpoint=\"192.0.2.2\"}"),
        0.0
    );

    // A reload that leaves the service alone leaves the counts too.
    lab.run("reload");
    assert_eq!(trial(&lab, "select"), select);
    assert_holds!(lab.fail("policy promote www.example.com"), "say which with --select or --ttl");
}

#[test]
fn a_random_policy_agrees_with_itself() {
    let lab = Lab::serve("", &service("", &TWO));
    lab.run("policy load www.example.com weighted --shadow");
    assert_eq!(lab.answered(), TWO);
    assert_eq!(trial(&lab, "select")["agreement"], 1.0);
}

#[test]
fn a_costly_shadow_is_asked_less_often() {
    let lab = serve();
    let count_down = "(local.set $now (i64.const 25000))
        (loop (br_if 0 (i64.ne (i64.const 0) (local.tee $now (i64.sub (local.get $now) (i64.const 1))))))
        (i32.const 1)";
    lab.load(Policy { select: count_down, ..FIRST }, "--shadow");
    let started = Instant::now();
    assert_eq!(lab.survey(A, 10_000).count(), 10_000);
    let score = trial(&lab, "select")["candidate_score"].take();
    let [decisions, fuel] = ["decisions", "mean_fuel"].map(|key| score[key].as_f64().unwrap());
    // Two cores, each with 20 million fuel a second, a burst of a tenth of that, and one over.
    let allowed = 2.0 * (20e6 * (started.elapsed().as_secs_f64() + 0.1) / fuel + 1.0);
    assert!(fuel > 150_000.0 && (20.0..=allowed).contains(&decisions), "{decisions} of {allowed}");
}

#[test]
fn a_canary_has_the_same_groups_on_every_core_and_node() {
    let (mut lab, other) = (serve(), serve());
    lab.load(SECOND, "--canary 20");
    other.load(SECOND, "--canary 20%");
    let fifth = in_canary(&lab);
    assert!((150..250).contains(&fifth.len()), "{}", fifth.len());
    let status = trial(&lab, "select");
    assert_eq!(status["candidate_score"]["decisions"], fifth.len());
    assert_eq!(status["live_score"]["decisions"], 1000 - fifth.len());
    assert_eq!(
        lab.metric(&format!(
            "windrose_trial_share{{service=\"{WWW}\",role=\"select\",mode=\"canary\"}}"
        )),
        0.2
    );
    assert_eq!(in_canary(&other), fifth);
    lab.restart();
    assert_eq!(in_canary(&lab), fifth);
    // Nodes of different releases must agree too.
    assert_eq!(Vec::from_iter(fifth.iter().take(6).copied()), [10, 13, 15, 19, 20, 21]);

    lab.load(SECOND, "--canary 60");
    let more = in_canary(&lab);
    assert!((530..670).contains(&more.len()) && more.is_superset(&fifth));
    lab.load(SECOND, "--canary 100");
    assert_eq!(in_canary(&lab).len(), 1000);
    lab.run("policy rollback www.example.com");
    assert!(lab.survey(A, 100).all(|reply| scope(&reply) == 0 && addresses(&reply) == [TWO[0]]));
}

#[test]
fn a_canary_is_a_fair_sample_for_a_policy_that_hashes() {
    let lab = Lab::serve("", &service("select = \"hash\"", &TWO));
    lab.run("policy load www.example.com 5m --ttl --canary 10");
    let held: Vec<_> = lab.survey(A, 3000).filter(|reply| reply.answers[0].ttl == 300).collect();
    let first = held.iter().filter(|reply| addresses(reply) == [TWO[0]]).count();
    assert!((240..360).contains(&held.len()) && first.abs_diff(held.len() / 2) < 40);
    assert_holds!(lab.run("policy promote www.example.com"), "now has ttl = 300s");
    assert!(lab.survey(A, 100).all(|reply| reply.answers[0].ttl == 300));
}

#[test]
fn a_candidate_that_keeps_failing_is_rolled_back_and_costs_no_answer() {
    let mut lab = serve();
    let trap = &once_live("(unreachable)");
    let cases = [
        ("select", "--shadow", 3),
        ("select", "--canary 100 --max-faults 1", 1),
        ("ttl", "--ttl --canary 50 --max-faults 2", 2),
    ];
    for (count, (role, flags, faults)) in cases.into_iter().enumerate() {
        lab.load(Policy { select: trap, ttl: trap, ..FIRST }, flags);
        wait_until("the trial ends", || {
            for group in 0..10 {
                let reply = lab.ask(WWW, A, group);
                assert_eq!((addresses(&reply), reply.answers[0].ttl), (vec![TWO[0].into()], 30));
            }
            trial(&lab, role).is_null()
        });
        let cause = format!("it reached fault {faults}, and the last was: `{role}` trapped");
        assert_holds!(lab.run("status"), "the candidate mine.wasm was rolled back at", &cause);
        lab.wait_for_log(&format!("was rolled back: {cause}"));
        assert_eq!(lab.metric("windrose_automatic_rollbacks_total"), count as f64 + 1.0);
    }
    assert_eq!(lab.service_status()["fallback_answers"], 0);
    lab.restart();
    assert_holds!(lab.run("policy list"), "(the server)", "ended the trial of");
    assert!(trial(&lab, "ttl").is_null());
}

#[test]
fn a_rollback_that_the_server_has_beaten_to_it_leaves_the_live_policy() {
    let lab = serve();
    lab.load(Policy { save: "(unreachable)", ..SECOND }, "");
    assert_eq!(lab.answered(), [TWO[1]]);
    lab.load(Policy { select: &once_live("(unreachable)"), ..FIRST }, "--shadow --max-faults 1");
    assert_eq!(lab.answered(), [TWO[1]]);
    lab.wait_for_log("was rolled back");
    assert_holds!(lab.run("policy rollback www.example.com"), "had already rolled back");
    assert_eq!(lab.answered(), [TWO[1]]);
    // The live policy was not asked for its state.
    assert_eq!(lab.service_status()["select"]["faults"], 0);
    assert_holds!(lab.run("policy rollback www.example.com"), "now has select = failover");
}

#[test]
fn new_terms_begin_a_new_count_of_faults() {
    let lab = serve();
    let failing = Policy { select: &once_live("(unreachable)"), ..FIRST };
    lab.load(failing, "--shadow --max-faults 9");
    lab.addresses(A, 0);
    wait_until("it has failed", || trial(&lab, "select")["candidate"]["faults"] == 1);
    lab.load(failing, "--canary 10 --max-faults 1");
    assert_eq!(trial(&lab, "select")["candidate"]["faults"], 0);
}

#[test]
fn a_failing_shadow_of_the_live_module_leaves_its_state_alone() {
    let lab = Lab::serve_on_one_core(&service("", &TWO));
    // It counts its calls in the TTL, and traps if it has parameters.
    let counting = Policy {
        configure: "(i32.store (i32.add (i32.const 128) (local.get 0)) (i32.sub (local.get 4) (i32.const 2)))",
        ttl: &once_live(
            "(if (i32.load8_u (i32.add (i32.const 128) (local.get 0))) (then (unreachable))) (call $count)",
        ),
        ..FIRST
    };
    lab.load(counting, "--ttl");
    assert_eq!(lab.ask(WWW, A, 0).answers[0].ttl, 1);
    lab.load(counting, "--ttl --param x=1 --shadow --max-faults 1");
    assert_eq!([1, 2, 3].map(|group| lab.ask(WWW, A, group).answers[0].ttl), [2, 3, 4]);
    lab.wait_for_log("was rolled back");
    assert_eq!(lab.ask(WWW, A, 0).answers[0].ttl, 5);
}

#[test]
fn a_trial_ends_when_its_baseline_is_replaced_or_its_module_is_lost() {
    let mut lab = serve();
    lab.load(SECOND, "--canary 100");
    assert_holds!(
        lab.run("policy load www.example.com round-robin"),
        "this ends the trial of mine.wasm"
    );
    lab.load(SECOND, "--canary 100");
    lab.edit("\"failover\"", "\"hash\"");
    assert_holds!(lab.run("reload"), "which ends the trial of mine.wasm");
    lab.load(SECOND, "--canary 100");
    lab.kill();
    std::fs::remove_dir_all(lab.folder.path().join("state/policies")).unwrap();
    lab.start();
    assert_holds!(lab.log(), "so its trial has ended");
    assert_eq!(lab.answered(), TWO);
}

#[test]
fn a_request_that_makes_no_sense_changes_nothing() {
    let lab = serve();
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
        assert_holds!(lab.fail(&format!("policy {arguments}")), reason);
    }
    for route in ["promote", "rollback"] {
        let body = json!({ "service": WWW }).to_string();
        assert_eq!(lab.curl(&format!("/api/v1/policies/{route}"), &["-d", &body]).0, 401);
    }
    assert_eq!(lab.json("policy list")["history"], json!([]));
}
