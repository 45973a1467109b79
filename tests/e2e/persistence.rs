//! Persistence, which keeps each client group on the same endpoint.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::{TestServer, addresses, service};

const FILE: &str = "state/persistence.msgpack";

fn persistent_server(select: &str, persist: &str) -> TestServer {
    let keys = format!("select = \"{select}\"\npersist = {{ {persist} }}");
    TestServer::new("", &service(&keys, &["192.0.2.1", "192.0.2.2", "192.0.2.3"]))
}

fn answers(server: &TestServer) -> Vec<String> {
    server.query_groups(RecordType::A, 300).flat_map(|reply| addresses(&reply)).collect()
}

#[test]
fn workers_and_servers_make_the_same_first_pick_independently() {
    let [mut first, mut second] = [(); 2].map(|()| persistent_server("weighted", "idle = \"1h\""));
    first.start();
    second.start();

    assert_eq!(answers(&first), answers(&second));
    first.assert_shares(
        RecordType::A,
        3000,
        &[("192.0.2.1", 1.0 / 3.0), ("192.0.2.2", 1.0 / 3.0), ("192.0.2.3", 1.0 / 3.0)],
    );
    assert_eq!(
        [first.answer_and_scope("10.0.0.0").1, first.answer_and_scope("2001:db8::").1],
        [24, 56]
    );
}

#[test]
fn a_group_keeps_an_eligible_endpoint_through_reloads_and_restarts() {
    let mut server = persistent_server("round-robin", "idle = \"1h\", max = \"12h\"");
    server.start();
    let first = answers(&server);
    assert_eq!((answers(&server), server.answered_addresses().len()), (first.clone(), 3));
    assert_contains!(server.run("explain www.example.com --client 10.0.1.1"), "keeps the endpoint");

    server.run("drain www.example.com 192.0.2.1");
    let moved = answers(&server);
    assert!(first.iter().zip(&moved).all(|(old, new)| (old == new) != (old == "192.0.2.1")));

    // From here on the policy would send everyone to the first endpoint.
    server.run("undrain www.example.com 192.0.2.1");
    server.edit_and_reload("round-robin", "failover");
    server.edit_and_reload(
        "{ address = \"192.0.2.2\" }, { address = \"192.0.2.3\" }",
        "\"192.0.2.3\", \"192.0.2.2\"",
    );
    assert_eq!(answers(&server), moved);

    server.process().signal(Signal::SIGTERM);
    server.process().wait();
    server.start();
    assert_eq!(answers(&server), moved);

    let path = server.dir.path().join(FILE);
    std::fs::remove_file(&path).unwrap();
    wait_until("the table is saved periodically", || answers(&server) == moved && path.exists());
    server.restart();
    assert_eq!(answers(&server), moved);

    server.kill();
    let mut damaged = std::fs::read(&path).unwrap();
    damaged[100] ^= 1;
    server.dir.write(FILE, &damaged);
    server.start();

    let log = server.log();
    let (_, rest) = log.split_once("moved_to=").unwrap();
    let (moved_to, _) = rest.split_once(' ').unwrap();
    assert_eq!(std::fs::read(server.dir.path().join(moved_to)).unwrap(), damaged);
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);
}

#[test]
fn an_affinity_entry_expires_at_its_maximum_age_even_if_it_is_in_use() {
    let mut server = persistent_server("failover", "idle = 2, max = 3");
    server.start();
    server.run("drain www.example.com 192.0.2.1");
    assert_eq!(server.answer_and_scope("10.0.0.0").0, "192.0.2.2");

    server.run("undrain www.example.com 192.0.2.1");
    wait_until("the group returns", || server.answer_and_scope("10.0.0.0").0 == "192.0.2.1");
}

#[test]
fn a_server_killed_while_saving_restarts_with_an_intact_table() {
    let mut server = persistent_server("round-robin", "idle = \"1h\"");
    server.start();
    let first = answers(&server);
    server.query_groups(RecordType::A, 20_000).for_each(drop);

    server.process().signal(Signal::SIGTERM);
    server.process().wait();
    server.edit("round-robin", "failover");

    let state = server.dir.path().join("state");
    let has_temp_file = || {
        let mut files = state.read_dir().unwrap().flatten();
        files.any(|file| file.file_name().to_string_lossy().starts_with('.'))
    };
    let mut kills = 0;
    wait_until("three kills have left a temporary file behind", || {
        server.start();
        assert!(answers(&server) == first && !server.log().contains("damaged"));

        server.process().signal(Signal::SIGTERM);
        while !has_temp_file() && server.process().is_running() {
            std::thread::sleep(Duration::from_micros(200));
        }
        server.kill();
        kills += u32::from(has_temp_file());
        kills == 3
    });

    server.start();
    assert_eq!(answers(&server), first);
}

#[test]
fn affinity_entries_stored_in_format_1_are_read() {
    let mut server = persistent_server("failover", "idle = \"1h\"");
    server.dir.write(FILE, include_bytes!("../fixtures/persistence-1.msgpack"));
    server.start();
    assert_eq!(
        ["10.0.0.0", "10.0.1.0", "2001:db8::"].map(|client| server.answer_and_scope(client).0),
        ["192.0.2.3", "192.0.2.1", "192.0.2.3"]
    );
}
