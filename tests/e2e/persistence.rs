//! Keeping client groups on their endpoints.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::wait_until;

use crate::assert_holds;
use crate::rig::{Lab, addresses, service};

const FILE: &str = "state/persistence.msgpack";

fn lab(select: &str, persist: &str) -> Lab {
    let keys = format!("select = \"{select}\"\npersist = {{ {persist} }}");
    Lab::new("", &service(&keys, &["192.0.2.1", "192.0.2.2", "192.0.2.3"]))
}

fn answers(lab: &Lab) -> Vec<String> {
    lab.survey(RecordType::A, 300).flat_map(|reply| addresses(&reply)).collect()
}

#[test]
fn cores_and_servers_agree_on_a_first_pick_without_having_talked() {
    let [mut first, mut second] = [(); 2].map(|()| lab("weighted", "idle = \"1h\""));
    first.start();
    second.start();
    assert_eq!(answers(&first), answers(&second));
    first.assert_spread(
        RecordType::A,
        3000,
        &[("192.0.2.1", 1.0 / 3.0), ("192.0.2.2", 1.0 / 3.0), ("192.0.2.3", 1.0 / 3.0)],
    );
    assert_eq!([first.steer("10.0.0.0").1, first.steer("2001:db8::").1], [24, 56]);
}

#[test]
fn a_group_keeps_its_endpoint_while_that_is_eligible_through_reloads_and_restarts() {
    let mut lab = lab("round-robin", "idle = \"1h\", max = \"12h\"");
    lab.start();
    let first = answers(&lab);
    assert_eq!((answers(&lab), lab.answered().len()), (first.clone(), 3));
    assert_holds!(lab.run("explain www.example.com --client 10.0.1.1"), "keeps the endpoint");

    lab.run("drain www.example.com 192.0.2.1");
    let moved = answers(&lab);
    assert!(first.iter().zip(&moved).all(|(old, new)| (old == new) != (old == "192.0.2.1")));
    // From here on the policy would send everyone to the first endpoint.
    lab.run("undrain www.example.com 192.0.2.1");
    lab.change("round-robin", "failover");
    lab.change(
        "{ address = \"192.0.2.2\" }, { address = \"192.0.2.3\" }",
        "\"192.0.2.3\", \"192.0.2.2\"",
    );
    assert_eq!(answers(&lab), moved);
    lab.process().signal(Signal::SIGTERM);
    lab.process().wait();
    lab.start();
    assert_eq!(answers(&lab), moved);

    let path = lab.folder.path().join(FILE);
    std::fs::remove_file(&path).unwrap();
    wait_until("the table is saved unasked", || answers(&lab) == moved && path.exists());
    lab.restart();
    assert_eq!(answers(&lab), moved);

    lab.kill();
    let mut damaged = std::fs::read(&path).unwrap();
    damaged[100] ^= 1;
    lab.folder.write(FILE, &damaged);
    lab.start();
    let log = lab.log();
    let aside = log.split_once("and is now ").unwrap().1.split_once(';').unwrap().0;
    assert_eq!(std::fs::read(lab.folder.path().join(aside)).unwrap(), damaged);
    assert_eq!(lab.answered(), ["192.0.2.1"]);
}

#[test]
fn a_tie_ends_at_its_maximum_however_busy_it_is() {
    let mut lab = lab("failover", "idle = 2, max = 3");
    lab.start();
    lab.run("drain www.example.com 192.0.2.1");
    assert_eq!(lab.steer("10.0.0.0").0, "192.0.2.2");
    lab.run("undrain www.example.com 192.0.2.1");
    wait_until("the group returns", || lab.steer("10.0.0.0").0 == "192.0.2.1");
}

#[test]
fn a_server_that_is_killed_while_it_saves_starts_with_a_whole_table() {
    let mut lab = lab("round-robin", "idle = \"1h\"");
    lab.start();
    let first = answers(&lab);
    lab.survey(RecordType::A, 20_000).for_each(drop);
    lab.process().signal(Signal::SIGTERM);
    lab.process().wait();
    lab.edit("round-robin", "failover");
    let state = lab.folder.path().join("state");
    let has_draft = || {
        state
            .read_dir()
            .unwrap()
            .flatten()
            .any(|it| it.file_name().to_string_lossy().starts_with('.'))
    };
    let mut kills = 0;
    wait_until("three kills have left a draft behind", || {
        lab.start();
        assert!(answers(&lab) == first && !lab.log().contains("damaged"));
        lab.process().signal(Signal::SIGTERM);
        while !has_draft() && lab.process().is_running() {
            std::thread::sleep(Duration::from_micros(200));
        }
        lab.kill();
        kills += u32::from(has_draft());
        kills == 3
    });
    lab.start();
    assert_eq!(answers(&lab), first);
}

#[test]
fn ties_of_the_first_format_are_read() {
    let mut lab = lab("failover", "idle = \"1h\"");
    lab.folder.write(FILE, include_bytes!("../fixtures/persistence-1.msgpack"));
    lab.start();
    assert_eq!(
        ["10.0.0.0", "10.0.1.0", "2001:db8::"].map(|it| lab.steer(it).0),
        ["192.0.2.3", "192.0.2.1", "192.0.2.3"]
    );
}
