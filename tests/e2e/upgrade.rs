//! A new process takes over from the running one.

use std::io::Read;
use std::net::SocketAddr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use windrose_harness::{Process, TEST_TIMEOUT, free_port, wait_until};

use crate::assert_holds;
use crate::rig::{
    Agent, Backend, Fleet, Heirs, Lab, WINDROSE, agree, service, under_load, under_tcp_load,
    web_check,
};

#[test]
fn twenty_upgrades_under_load_lose_no_query_and_no_state() {
    let port = free_port();
    let _up = ["127.0.0.2", "127.0.0.3"].map(|it| Backend::start(it, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];
    let mut lab =
        Lab::serve("", &(web_check(port, "rise = 1000") + &service("check = \"web\"", &endpoints)));
    // A first check would now find it up, but it has a long way to rise.
    let _late = Backend::start("127.0.0.4", port);
    lab.run("drain www.example.com 127.0.0.3");
    let mut heirs = Heirs::default();
    let answers = under_load(&lab, || {
        let connections = under_tcp_load(&lab, || (0..20).for_each(|_| heirs.upgrade(&lab)));
        assert!(connections > 20);
    });
    assert_eq!(answers, ["127.0.0.2"]);

    assert!(lab.process().wait().success());
    wait_until("only the last runs", || heirs.running().len() == 1);
    assert_eq!(lab.json("status")["process_id"], heirs.running()[0]);
    assert_holds!(lab.fail("serve"), "Address already in use");
    lab.run("undrain www.example.com 127.0.0.3");
    lab.wait_for_answers(&endpoints[..2]);
}

#[test]
fn the_old_process_goes_on_if_the_new_one_fails_and_the_supervisor_is_told() {
    let lab = Lab::new("", &service("", &["192.0.2.1"]));
    let [program, notices] = ["windrose", "notices"].map(|it| lab.folder.path().join(it));
    let supervisor = UnixDatagram::bind(&notices).unwrap();
    supervisor.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let hear = || {
        let mut notice = [0; 100];
        let length = std::iter::repeat_with(|| supervisor.recv(&mut notice))
            .take(5)
            .flatten()
            .next()
            .unwrap();
        String::from_utf8_lossy(&notice[..length]).into_owned()
    };
    symlink(&*WINDROSE, &program).unwrap();
    let mut command = Command::new(&program);
    command.arg("serve").current_dir(lab.folder.path()).env("NOTIFY_SOCKET", notices);
    let mut old = Process::spawn(&mut command, &lab.folder.path().join("log"));
    assert_eq!(hear(), "READY=1");

    under_load(&lab, || {
        let faults = [
            ("192.0.2.1", "192.0.2.300", "\"192.0.2.300\" cannot be an endpoint"),
            ("threads = 2", "threads = 1", "another number of threads"),
            (
                "name = \"www.example.com\"",
                "name = \"www.example.com\"\nselect = \"none.wasm\"",
                "none.wasm",
            ),
        ];
        for (good, bad, cause) in faults {
            lab.edit(good, bad);
            assert_holds!(lab.fail("upgrade"), "the old one goes on", cause);
            lab.edit(bad, good);
        }
        std::fs::remove_file(&program).unwrap();
        assert_holds!(lab.fail("upgrade"), "cannot start");
        lab.folder.write("windrose", "#!/bin/sh\nkill -SEGV $$");
        std::fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
        assert_holds!(lab.fail("upgrade"), "the old one goes on");
    });
    lab.run("reload");
    assert_eq!(lab.json("status")["process_id"], old.id());

    std::fs::remove_file(&program).and_then(|()| symlink(&*WINDROSE, &program)).unwrap();
    let mut heirs = Heirs::default();
    heirs.upgrade(&lab);
    assert_eq!(
        old.process_tree(),
        [old.id()],
        "systemd would not wait for a child of the old process"
    );
    assert!(old.wait().success());
    assert_eq!(hear(), format!("MAINPID={}", heirs.running()[0]));
    drop(heirs);
    assert_eq!(hear(), "STOPPING=1");
}

#[test]
fn a_stop_during_an_upgrade_ends_both_processes() {
    let mut lab = Lab::serve("", &service("", &["127.0.0.2"]));
    // The new process waits for this check's first result.
    let silent = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    let check = web_check(silent.local_addr().unwrap().port(), "").replace("10s", "5m");
    lab.edit("[[service]]", &format!("{check}[[service]]\ncheck = \"web\""));
    let _command = Process::spawn(&mut lab.command("upgrade"), &lab.folder.path().join("said"));
    let (mut asked, _) = silent.accept().unwrap();
    lab.stop();
    asked.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    asked.read_to_end(&mut Vec::new()).expect("the new process has ended");
}

#[test]
fn agents_verdicts_and_a_place_in_the_fleet_pass_to_the_new_process() {
    let (hub, port, mut agent) =
        (SocketAddr::from(([127, 0, 0, 1], free_port())), free_port(), Agent::new());
    let _backend = Backend::start("127.0.0.2", port);
    let www = service("check = \"web\"", &["127.0.0.2 site = \"fra\"", "127.0.0.3 site = \"fra\""]);
    let mut fleet = Fleet::<2>::new(&(agent.site("fra", "") + &web_check(port, "") + &www));
    fleet.nodes[0].edit("threads", &format!("agents = \"{hub}\"\nthreads"));
    agent.start(&fleet.nodes[0], hub);
    fleet.start();
    fleet.wait_for_answers(&["127.0.0.2"]);

    let (lab, mut heirs) = (&fleet.nodes[0], Heirs::default());
    let answers = under_load(lab, || {
        heirs.upgrade(lab);
        wait_until("the agent has linked again", || {
            lab.json("status")["sites"][0]["agents"][0]["linked"] == true
        });
    });
    assert_eq!(answers, ["127.0.0.2"]);
    wait_until("the nodes agree", || agree(&lab.json("status"), 2));
    assert_holds!(fleet.nodes[1].run("policy load www.example.com hash"), "on 2 of 2 nodes");
}
