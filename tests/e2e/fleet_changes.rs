//! Policy changes and pushes, which reach either the whole fleet or no node.

use windrose_harness::wasm::{FIRST, Policy, SECOND, once_live};
use windrose_harness::{ZONE_HEAD, wait_until};

use crate::assert_contains;
use crate::rig::{Fleet, TestServer, service, under_load};

const ENDPOINTS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

#[test]
fn a_trial_is_started_promoted_and_rolled_back_on_three_different_nodes() {
    let mut fleet = Fleet::<3>::serve(&service("", &ENDPOINTS));
    let answers_by_group = |node: &TestServer| {
        Vec::from_iter((0..40).map(|group| node.answer_and_scope(&format!("10.0.{group}.0")).0))
    };

    fleet.nodes[0].load_policy(FIRST, "");
    fleet.nodes[0].load_policy(SECOND, "--canary 50");
    let first = answers_by_group(&fleet.nodes[0]);
    assert!(ENDPOINTS.iter().all(|address| first.contains(&address.to_string())));
    assert!(fleet.nodes.iter().all(|node| answers_by_group(node) == first));

    fleet.nodes[2].kill();
    wait_until("c is away", || fleet.nodes[1].run("status").contains("UNREACHABLE"));
    assert_contains!(
        fleet.nodes[1].run("policy promote www.example.com"),
        "on 2 of 3 nodes",
        "to catch up when back: c"
    );
    fleet.nodes[2].start();
    fleet.wait_for_answers(&["192.0.2.2"]);

    fleet.nodes[0].kill();
    fleet.nodes[0].dir.write("state/policies.msgpack", "damaged");
    fleet.nodes[0].start();
    fleet.wait_for_answers(&["192.0.2.2"]);

    fleet.nats.wipe();
    assert_contains!(
        fleet.nodes[2].run_failing("policy rollback www.example.com"),
        "cannot reach the fleet, so nothing has changed"
    );
    fleet.nodes[1].restart();
    assert_eq!(fleet.nodes[1].answered_addresses(), ["192.0.2.2"]);

    fleet.nats.start();
    fleet.wait_until_agreed();
    wait_until("the rollback is made", || {
        fleet.nodes[2].json("policy rollback www.example.com")["error"].is_null()
    });
    assert!(fleet.nodes.iter().all(|node| node.answered_addresses() == ["192.0.2.1"]));
}

#[test]
fn a_rollout_stops_at_the_first_node_that_fails_and_a_failed_trial_ends_everywhere() {
    let fleet = Fleet::<3>::serve(&service("select = \"failover\"", &ENDPOINTS));
    let [a, b, c] = &fleet.nodes;
    let trapping = Policy { select: &once_live("(unreachable)"), ..FIRST };
    a.dir.write("bad.wasm", trapping.build());

    under_load(b, || {
        let refusal = a.run_failing("policy load www.example.com bad.wasm --rolling --soak 2s");
        assert_contains!(refusal, "stopped at node b, number 2 of 3", "unreachable");
    });
    assert!(!c.log().contains("running policies"));
    assert!(fleet.nodes.iter().all(|node| node.answered_addresses() == ["192.0.2.1"]));
    assert_eq!(a.metric("windrose_policy_faults_total"), 0.0);

    a.load_policy(SECOND, "--rolling --soak 100ms");
    assert!(fleet.nodes.iter().all(|node| node.answered_addresses() == ["192.0.2.2"]));

    a.load_policy(trapping, "--shadow --max-faults 1");
    under_load(c, || {
        wait_until("the trial has ended on a", || a.service_status()["select"]["trial"].is_null())
    });
    fleet.wait_until_agreed();

    assert_contains!(
        TestServer::serve("", &service("", &ENDPOINTS))
            .run_failing("policy load www.example.com hash --rolling"),
        "in no fleet"
    );
}

#[test]
fn a_push_sends_referenced_files_but_no_node_settings_or_secrets() {
    let mut fleet = Fleet::<3>::serve(&format!(
        "nsid = \"own-NODE\"\n{}",
        service("select = \"failover\"", &ENDPOINTS)
    ));
    let [a, b, c] = &mut fleet.nodes;
    a.dir.write("example.com.zone", format!("{ZONE_HEAD}$INCLUDE more/hosts\n$INCLUDE empty\n"));
    a.dir.write("more/hosts", "new A 192.0.2.77\n");
    a.dir.write("empty", "");
    a.dir.write("second.wasm", SECOND.build());
    a.edit("\"failover\"", "\"./second.wasm\"");
    let check =
        "[check.files]\ntype = \"ftp\"\npassword = { file = \"secrets/../state/admin.token\" }";
    a.edit("[fleet]", &format!("{check}\n[fleet]"));

    assert_contains!(a.run_failing("push"), "a path in the directory secrets/");

    a.edit("../state/admin.token", "ftp");
    for node in [&a, &c] {
        node.dir.write("secrets/ftp", "not-for-the-broker\n");
    }
    assert_contains!(
        a.run_failing("push"),
        "nothing has changed",
        "node b: windrose.toml:",
        "secret"
    );
    assert!([&a, &b, &c].iter().all(|node| node.answered_addresses() == ["192.0.2.1"]));

    b.dir.write("secrets/ftp", "another");
    c.kill();
    wait_until("c is away", || a.run("status").contains("UNREACHABLE"));
    assert_contains!(a.run("push"), "push 1 is in force, with 5 files (on 2 of 3 nodes)");
    assert_contains!(b.dig("+nsid new.example.com"), "192.0.2.77", "own-b");
    assert_eq!(b.answered_addresses(), ["192.0.2.2"]);
    assert!(fleet.nats.store_contains("192.0.2.77"));
    assert!(!fleet.nats.store_contains("not-for-the-broker"));
    assert!(!fleet.nats.store_contains("own-a"));

    // A policy loaded after a push must override it, even on a node that learns of both at once.
    b.load_policy(FIRST, "");
    c.start();
    fleet.wait_until_agreed();
    for node in &fleet.nodes {
        assert_eq!(node.answered_addresses(), ["192.0.2.1"]);
        assert_eq!(node.dig("+short new.example.com"), "192.0.2.77");
    }

    let [a, b, _] = &mut fleet.nodes;
    assert_contains!(b.run("reload"), "serves the files that were pushed");
    fleet.nats.kill();
    assert_contains!(a.run_failing("push"), "cannot reach the fleet");
    b.restart();
    assert_eq!(b.dig("+short new.example.com"), "192.0.2.77");

    b.run("reload --local");
    assert_eq!(b.dig("+short new.example.com"), "");
    fleet.nats.start();
    wait_until("b is seen to differ", || {
        a.run("status").contains("DIFFERS") && !a.run("status").contains("UNREACHABLE")
    });
    assert_eq!(a.service_status()["select"]["policy"], "mine.wasm");

    assert_contains!(b.run("push"), "this replaces push 1, made by tester on a");
    assert_contains!(b.run("push --rollback"), "push 1 is in force again");
    assert_contains!(b.run("push --rollback"), "from before the first push", "on 3 of 3");
    assert_contains!(b.run_failing("push --rollback"), "no earlier version");
    fleet.wait_until_agreed();
    assert!(fleet.nodes.iter().all(|node| node.dig("+short new.example.com").is_empty()));
}

#[test]
fn a_node_without_zones_gets_the_pushed_files_and_repairs_a_damaged_copy() {
    let mut fleet = Fleet::<2>::new(&service("", &["192.0.2.1"]));
    let [a, b] = &mut fleet.nodes;
    b.edit("[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"", "");
    b.edit(&service("", &["192.0.2.1"]), "");
    a.start();
    b.start();
    assert_eq!(b.curl("/readyz", &[]).0, 503);
    assert_contains!(b.run_failing("push"), "there is no zone");

    assert_contains!(a.run("push"), "on 2 of 2");
    assert_eq!((b.curl("/readyz", &[]).0, b.answered_addresses()), (200, vec!["192.0.2.1".into()]));
    assert_contains!(b.run_failing("reload --local"), "there is no zone");

    b.kill();
    for file in std::fs::read_dir(b.dir.path().join("state/files")).unwrap() {
        std::fs::write(file.unwrap().path(), "x").unwrap();
    }
    b.start();
    assert_contains!(b.log(), "is damaged");
    wait_until("b has the files again", || b.dig("+short www.example.com") == "192.0.2.1");
}
