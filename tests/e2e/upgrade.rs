//! Hot upgrades, in which a new process takes over from the running one.

use std::io::Read;
use std::net::SocketAddr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use windrose_harness::{Process, TEST_TIMEOUT, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Agent, Backend, Fleet, Successors, TestServer, WINDROSE, fleet_is_healthy, service, under_load,
    under_tcp_load, web_check,
};

#[test]
fn twenty_upgrades_under_load_lose_no_query_and_no_state() {
    let port = free_port();
    let _up = ["127.0.0.2", "127.0.0.3"].map(|ip| Backend::start(ip, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];
    let mut server = TestServer::serve(
        "",
        &(web_check(port, "rise = 1000") + &service("check = \"web\"", &endpoints)),
    );
    // A fresh check would now find this endpoint up, but an inherited one needs 1,000 successes.
    let _late = Backend::start("127.0.0.4", port);
    server.run("drain www.example.com 127.0.0.3");

    let mut successors = Successors::default();
    let answers = under_load(&server, || {
        let connections =
            under_tcp_load(&server, || (0..20).for_each(|_| successors.upgrade(&server)));
        assert!(connections > 20);
    });
    assert_eq!(answers, ["127.0.0.2"]);

    assert!(server.process().wait().success());
    wait_until("only the last process runs", || successors.running().len() == 1);
    assert_eq!(server.json("status")["process_id"], successors.running()[0]);
    assert_contains!(server.run_failing("serve"), "Address already in use");
    server.run("undrain www.example.com 127.0.0.3");
    server.wait_for_answers(&endpoints[..2]);
}

#[test]
fn a_failed_upgrade_keeps_the_old_process_and_systemd_is_notified_of_a_successful_one() {
    let server = TestServer::new("", &service("", &["192.0.2.1"]));

    let [program, notify_socket] = ["windrose", "notices"].map(|name| server.dir.path().join(name));
    let systemd = UnixDatagram::bind(&notify_socket).unwrap();
    systemd.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let next_notification = || {
        let mut message = [0; 100];
        // A signal can interrupt the wait.
        let length = (0..5).find_map(|_| systemd.recv(&mut message).ok()).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };

    symlink(&*WINDROSE, &program).unwrap();
    let mut command = Command::new(&program);
    command.arg("serve").current_dir(server.dir.path()).env("NOTIFY_SOCKET", notify_socket);
    let mut old = Process::spawn(&mut command, &server.dir.path().join("log"));
    assert_eq!(next_notification(), "READY=1");

    under_load(&server, || {
        let faults = [
            ("192.0.2.1", "192.0.2.300", "\"192.0.2.300\" cannot be an endpoint"),
            ("threads = 2", "threads = 1", "a different number of threads"),
            (
                "name = \"www.example.com\"",
                "name = \"www.example.com\"\nselect = \"none.wasm\"",
                "none.wasm",
            ),
        ];
        for (good, bad, cause) in faults {
            server.edit(good, bad);
            assert_contains!(server.run_failing("upgrade"), "the old one goes on", cause);
            server.edit(bad, good);
        }

        std::fs::remove_file(&program).unwrap();
        assert_contains!(server.run_failing("upgrade"), "cannot start");

        server.dir.write("windrose", "#!/bin/sh\nkill -SEGV $$");
        std::fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
        assert_contains!(server.run_failing("upgrade"), "the old one goes on");
    });
    server.run("reload");
    assert_eq!(server.json("status")["process_id"], old.id());

    std::fs::remove_file(&program).and_then(|()| symlink(&*WINDROSE, &program)).unwrap();
    let mut successors = Successors::default();
    successors.upgrade(&server);
    assert_eq!(
        old.process_tree(),
        [old.id()],
        "systemd would not wait for a child of the old process"
    );

    assert!(old.wait().success());
    assert_eq!(next_notification(), format!("MAINPID={}", successors.running()[0]));
    drop(successors);
    assert_eq!(next_notification(), "STOPPING=1");
}

#[test]
fn a_stop_during_an_upgrade_ends_both_processes() {
    let mut server = TestServer::serve("", &service("", &["127.0.0.2"]));
    // The new process waits for this check's first result.
    let silent = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    let check = web_check(silent.local_addr().unwrap().port(), "").replace("10s", "5m");
    server.edit("[[service]]", &format!("{check}[[service]]\ncheck = \"web\""));

    let _command =
        Process::spawn(&mut server.command("upgrade"), &server.dir.path().join("output"));
    let (mut check_connection, _) = silent.accept().unwrap();

    server.stop();
    check_connection.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    check_connection.read_to_end(&mut Vec::new()).expect("the new process has ended");
}

#[test]
fn agent_observations_and_fleet_membership_pass_to_the_new_process() {
    let agent_listener = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let port = free_port();
    let mut agent = Agent::new();
    let _backend = Backend::start("127.0.0.2", port);
    let www = service("check = \"web\"", &["127.0.0.2 site = \"fra\"", "127.0.0.3 site = \"fra\""]);
    let mut fleet = Fleet::<2>::new(&(agent.site("fra", "") + &web_check(port, "") + &www));
    fleet.nodes[0].edit("threads", &format!("agents = \"{agent_listener}\"\nthreads"));
    agent.start(&fleet.nodes[0], agent_listener);
    fleet.start();
    fleet.wait_for_answers(&["127.0.0.2"]);

    let server = &fleet.nodes[0];
    let mut successors = Successors::default();
    let answers = under_load(server, || {
        successors.upgrade(server);
        wait_until("the agent has linked again", || {
            server.json("status")["sites"][0]["agents"][0]["linked"] == true
        });
    });
    assert_eq!(answers, ["127.0.0.2"]);

    wait_until("the nodes agree", || fleet_is_healthy(&server.json("status"), 2));
    assert_contains!(fleet.nodes[1].run("policy load www.example.com hash"), "on 2 of 2 nodes");
}
