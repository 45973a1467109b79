//! A fleet with a node that is stale, cut off, damaged or gone.

use std::fs;

use windrose_harness::wasm::{FIRST, SECOND};
use windrose_harness::{ZONE_HEAD, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Backend, Fleet, TestServer, WWW, service, web_check};

const ENDPOINTS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

/// Gives a node's own zone a TXT record with this text.
fn write_version(node: &TestServer, text: &str) {
    node.dir.write("example.com.zone", format!("{ZONE_HEAD}v TXT {text}\n"));
}

fn push_version(node: &TestServer, text: &str) {
    write_version(node, text);
    node.run("push");
}

fn version(node: &TestServer) -> String {
    node.dig("+short v.example.com TXT").replace('"', "")
}

fn troubles(node: &TestServer, kind: &str) -> f64 {
    node.metric(&format!("windrose_degraded{{kind=\"{kind}\"}}"))
}

/// Waits until a node has these others on disk.
fn wait_until_remembered(node: &TestServer, count: usize) {
    wait_until("the other nodes are stored", || {
        let stored = fs::read(node.dir.path().join("state/nodes.msgpack")).unwrap_or_default();
        String::from_utf8_lossy(&stored).matches("last_heard").count() == count
    });
}

fn wait_until_away(node: &TestServer, other: &str) {
    let series = format!("windrose_fleet_node_up{{node=\"{other}\"}}");
    wait_until("the node is away", || node.metric(&series) == 0.0);
}

/// Damages those files in a directory of a node's state that contain this text.
fn damage(node: &TestServer, directory: &str, text: &str) {
    for entry in fs::read_dir(node.dir.path().join("state").join(directory)).unwrap() {
        let path = entry.unwrap().path();
        if fs::read(&path).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(text)) {
            fs::write(path, "junk").unwrap();
        }
    }
}

#[test]
fn after_a_wipe_a_stale_nodes_changes_are_refused_or_else_kept_as_a_conflict() {
    let mut fleet = Fleet::<2>::serve(&service("select = \"failover\"", &ENDPOINTS));
    let Fleet { nodes: [a, b], nats } = &mut fleet;
    push_version(a, "v1");
    wait_until_remembered(b, 1);
    b.kill();
    wait_until_away(a, "b");
    push_version(a, "v2");
    push_version(a, "v3");
    a.run(&format!("policy load {WWW} hash"));
    a.load_policy(FIRST, "");

    a.kill();
    nats.wipe();
    nats.start();
    b.start();
    write_version(b, "hotfix");
    for command in ["push", "push --rollback", &format!("policy load {WWW} hash")] {
        assert_contains!(b.run_failing(command), "nothing has changed", "heard since: a");
    }
    assert_eq!(version(b), "v1");

    b.run("fleet forget a");
    b.run("push");
    b.load_policy(SECOND, "");
    a.start();
    wait_until("both conflicts are reported", || {
        fleet.nodes.iter().all(|node| troubles(node, "conflict") == 2.0)
    });
    fleet.wait_until_agreed();
    fleet.wait_for_answers(&["192.0.2.2"]);
    assert_eq!(fleet.nodes.each_ref().map(version), ["hotfix"; 2]);
    assert_contains!(
        fleet.nodes[1].run("status"),
        "push 3 by tester on a and push 2 by tester on b"
    );

    fleet.nodes[0].run("push --rollback");
    fleet.nodes[0].run(&format!("policy rollback {WWW}"));
    for node in &fleet.nodes {
        assert_eq!((version(node), troubles(node, "conflict")), ("v3".into(), 0.0));
        assert_eq!(node.answered_addresses(), ["192.0.2.1"]);
    }
}

#[test]
fn a_node_with_a_damaged_push_and_no_broker_serves_the_last_whole_one_and_is_not_ready() {
    let mut fleet = Fleet::<2>::serve(&service("", &ENDPOINTS));
    let Fleet { nodes: [a, b], nats } = &mut fleet;
    push_version(a, "first");
    push_version(a, "second");
    b.load_policy(SECOND, "");
    nats.kill();

    damage(b, "files", "TXT second");
    assert_contains!(b.run_failing("upgrade"), "pushed files cannot be used");
    assert_eq!(version(b), "second");

    b.restart();
    assert_eq!((version(b), b.curl("/readyz", &[]).0), ("first".into(), 503));
    assert_contains!(b.run("status"), "serves push 1 and is not ready");
    assert_eq!(troubles(b, "fleet"), 1.0);

    damage(b, "files", "TXT first");
    b.restart();
    assert_contains!(b.dig("v.example.com TXT"), "REFUSED");
    assert_eq!(b.curl("/readyz", &[]).0, 503);

    nats.start();
    wait_until("b is ready", || b.curl("/readyz", &[]).0 == 200);
    assert_eq!(version(b), "second");
    fleet.wait_until_agreed();
    fleet.wait_for_answers(&["192.0.2.2"]);
    wait_until("nothing is reported", || troubles(&fleet.nodes[1], "fleet") == 0.0);
}

#[test]
fn a_damaged_module_is_replaced_on_disk() {
    let mut fleet = Fleet::<1>::serve(&service("select = \"failover\"", &ENDPOINTS));
    let Fleet { nodes: [a], nats } = &mut fleet;
    a.load_policy(SECOND, "");
    a.kill();

    damage(a, "policies", "\0asm");
    a.start();
    a.wait_for_answers(&["192.0.2.2"]);

    nats.kill();
    a.restart();
    a.wait_for_answers(&["192.0.2.2"]);
}

#[test]
fn a_node_that_cannot_store_files_follows_drains_and_refuses_a_push() {
    let mut fleet = Fleet::<2>::new(&service("", &ENDPOINTS));
    let obstacle = fleet.nodes[1].dir.write("state/files", "");
    fleet.start();
    let [a, b] = &fleet.nodes;

    a.run("drain www.example.com 192.0.2.1");
    b.wait_for_answers(&["192.0.2.2"]);
    write_version(a, "v1");
    assert_contains!(a.run_failing("push"), "nothing has changed", "node b: cannot write");
    assert_eq!(fleet.nats.messages_in("OBJ_windrose"), 0);

    fs::remove_file(obstacle).unwrap();
    assert_contains!(a.run("push"), "on 2 of 2");
}

#[test]
fn a_rollout_that_is_cut_off_says_where_it_may_still_run() {
    let mut fleet = Fleet::<2>::new(&service("select = \"failover\"", &ENDPOINTS));
    let link = fleet.relay_for(0);
    fleet.start();
    let [a, b] = &fleet.nodes;
    a.dir.write("second.wasm", SECOND.build());

    std::thread::scope(|scope| {
        let command = format!("policy load {WWW} second.wasm --rolling --soak 4s");
        let rollout = scope.spawn(move || a.run_failing(&command));
        b.wait_for_log("running policies that the fleet has yet to commit");
        link.set_cut(true);
        assert_contains!(rollout.join().unwrap(), "undone on a, but", "may still run on b");
    });
    assert_eq!(a.answered_addresses(), ["192.0.2.1"]);
}

#[test]
fn a_node_that_is_gone_is_forgotten_everywhere_and_for_good() {
    let port = free_port();
    let _backend = Backend::start("127.0.0.2", port);
    let mut fleet =
        Fleet::<3>::serve(&(web_check(port, "") + &service("check = \"web\"", &["127.0.0.2"])));
    let Fleet { nodes: [a, b, c], nats } = &mut fleet;
    let vote_of_c = |node: &TestServer| {
        let endpoint = node.endpoint_status();
        endpoint["checks"].as_array().unwrap().iter().find(|check| check["from"] == "c").cloned()
    };
    let lists_c = |node: &TestServer| node.curl("/metrics", &[]).1.contains("node=\"c\"");
    assert_contains!(a.run_failing("fleet forget c"), "is running");
    assert_contains!(a.run_failing("fleet forget nobody"), "there is no node");

    wait_until("c has voted", || vote_of_c(a).is_some());
    wait_until_remembered(b, 2);
    b.kill();
    c.kill();
    wait_until("c's vote is stale", || vote_of_c(a).is_some_and(|vote| vote["stale"] == true));
    assert_contains!(a.run("drain www.example.com 127.0.0.2"), "to catch up when back: b, c");

    a.run("fleet forget c");
    wait_until("c's vote is gone", || vote_of_c(a).is_none());
    assert!(!lists_c(a));

    // b was away, and has c on disk.
    b.start();
    wait_until("b has forgotten c too", || !lists_c(b));
    wait_until_remembered(b, 1);
    nats.kill();
    b.restart();
    assert!(!lists_c(b));

    nats.start();
    c.start();
    fleet.wait_until_agreed();
}

#[test]
fn a_key_rollover_waits_for_a_node_that_is_away() {
    let mut fleet = Fleet::<2>::new("");
    let link = fleet.relay_for(1);
    for node in &fleet.nodes {
        node.dir.write(
            "example.com.zone",
            "$TTL 1\n@ SOA ns a 1 60 60 600 1\n@ NS ns\nns A 192.0.2.53\n",
        );
        node.edit("[server]", "dnssec = true\n[server]");
        node.edit("[fleet]", &format!("[fleet]\nsecret = \"{}\"", "s".repeat(32)));
    }
    fleet.start();
    let [a, b] = &mut fleet.nodes;
    let cds = |node: &TestServer| node.dig("+short example.com CDS");
    wait_until("both have the first key", || !cds(a).is_empty() && cds(a) == cds(b));
    let old_cds = cds(a);
    wait_until_remembered(a, 1);

    link.set_cut(true);
    wait_until_away(a, "b");
    assert_contains!(
        a.run("dnssec rollover example.com"),
        "until every node has key",
        "not yet: b"
    );
    let tag = a.json("dnssec show example.com")[0]["keys"][1]["tag"].take();
    let confirm = format!("dnssec confirm example.com {tag}");

    // Neither a restart nor the passing of many TTLs ends the wait.
    a.clock_offset = Some("+1h");
    a.restart();
    assert_contains!(a.run_failing(&confirm), "not yet: b");
    assert_eq!((cds(a), troubles(a, "key_rollover")), (old_cds, 1.0));
    a.clock_offset = None;
    a.stop();
    a.start();

    link.set_cut(false);
    wait_until("CDS names the new key", || cds(a).starts_with(&format!("{tag} ")));
    assert_eq!(b.dig("+short example.com DNSKEY").lines().count(), 2);
    a.run(&confirm);
}

#[test]
fn check_accepts_a_fleets_files_without_a_server_section() {
    let node = TestServer::new("", "");
    let www = service("check = \"web\"", &["192.0.2.1 site = \"fra\""]);
    let files = format!(
        "[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"\ndnssec = true\n\
         [check.web]\ntype = \"ftp\"\npassword = {{ file = \"secrets/only-on-nodes\" }}\n{www}"
    );
    node.dir.write("windrose.toml", files);
    assert_contains!(node.run("check"), "ok: 1 zone", "can be pushed to a fleet, but not served");
    assert_contains!(node.run_failing("serve"), "add [server]");

    node.edit("check = \"web\"", "select = \"./missing.wasm\"");
    let refusal = node.run_failing("check");
    assert!(refusal.contains("missing.wasm") && !refusal.contains("[server]"), "{refusal}");
}
