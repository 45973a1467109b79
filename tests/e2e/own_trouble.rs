//! The server's own trouble, with its disk, its descriptors, its clock or its start, is not an
//! endpoint's.

use std::io::Write;
use std::process::Command;
use std::time::Duration;

use hickory_proto::rr::RecordType::A;
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use rlimit::Resource;
use windrose_harness::{TestQuery, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Agent, Backend, Fleet, TestServer, WWW, addresses, run_command, service, skip,
    uring_is_blocked, web_check,
};

const ENDPOINTS: [&str; 2] = ["127.0.0.2", "127.0.0.3"];
const CHECKED: &str = "check = \"web\"\nall_down = \"servfail\"";
const HANG: Duration = Duration::from_secs(60);

/// A small file system on a server's state directory, which only this thread and its children see.
struct SmallDisk(std::path::PathBuf);

impl SmallDisk {
    fn mount(server: &TestServer) -> Option<Self> {
        if let Err(error) = unshare(CloneFlags::CLONE_NEWNS) {
            skip("a test of a full disk", &error.to_string());
            return None;
        }
        run_command(Command::new("mount").args(["--make-rprivate", "/"]), true);

        let disk = Self(server.dir.path().join("state"));
        std::fs::create_dir(&disk.0).unwrap();
        disk.run("mount -t tmpfs -o size=8m tmpfs");
        Some(disk)
    }

    fn fill(&self) {
        let filler = std::fs::File::options().create(true).append(true).open(self.0.join("filler"));
        let mut filler = filler.unwrap();
        while filler.write_all(&[1; 4096]).is_ok() {}
    }

    fn free(&self) {
        std::fs::remove_file(self.0.join("filler")).unwrap();
    }

    fn run(&self, command: &str) {
        let (program, arguments) = command.split_once(' ').unwrap();
        run_command(Command::new(program).args(arguments.split(' ')).arg(&self.0), true);
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        self.run("umount --lazy");
    }
}

#[track_caller]
fn wait_for_degraded(server: &TestServer, kind: &str, is_degraded: bool) {
    let series = format!("windrose_degraded{{kind=\"{kind}\"}}");
    wait_until(&format!("{series} > 0 is {is_degraded}"), || {
        (server.metric(&series) > 0.0) == is_degraded
    });
}

#[test]
fn a_server_restarts_on_a_full_or_read_only_disk() {
    let mut server = TestServer::new("", &service("", &ENDPOINTS));
    // The commands must then find the server through the state directory.
    server.edit(&server.admin.to_string(), "127.0.0.1:0");
    let Some(disk) = SmallDisk::mount(&server) else { return };
    server.start();
    server.run("drain www.example.com 127.0.0.2");
    server.stop();

    disk.fill();
    server.start();
    assert_eq!(server.answered_addresses(), ["127.0.0.3"]);
    assert_contains!(server.run("status"), "cannot be written", "No space left");
    assert_contains!(server.run_failing("undrain www.example.com 127.0.0.2"), "No space left");
    server.kill();

    disk.run("mount -o remount,ro");
    server.start();
    assert_eq!(server.answered_addresses(), ["127.0.0.3"]);
    assert_contains!(server.log(), "Read-only file system");

    disk.run("mount -o remount,rw");
    disk.free();
    wait_until("changes are accepted", || {
        server.command("undrain www.example.com 127.0.0.2").output().unwrap().status.success()
    });
    assert_eq!(server.answered_addresses(), ENDPOINTS);
}

#[test]
fn a_first_start_on_a_full_disk_serves_and_catches_up() {
    let mut server = TestServer::new("", &service("", &ENDPOINTS));
    server.edit("file = \"example.com.zone\"", "file = \"example.com.zone\"\ndnssec = true");
    let Some(disk) = SmallDisk::mount(&server) else { return };
    disk.fill();

    server.start();
    assert_eq!(server.answered_addresses(), ENDPOINTS);
    let kinds = ["disk", "unsigned_zone"];
    kinds.iter().for_each(|kind| wait_for_degraded(&server, kind, true));
    assert_contains!(server.run("dnssec"), "example.com is not signed");

    disk.free();
    kinds.iter().for_each(|kind| wait_for_degraded(&server, kind, false));
    let key = server.dig("+short example.com DNSKEY");
    server.run("drain www.example.com 127.0.0.2");

    server.restart();
    assert_contains!(key, "257 3 ");
    assert_eq!(server.dig("+short example.com DNSKEY"), key);
}

#[test]
fn a_damaged_history_is_a_degraded_state() {
    let mut server = TestServer::new("", &service("", &ENDPOINTS));
    server.dir.write("state/history.sqlite", "damaged ".repeat(100));
    server.start();
    wait_for_degraded(&server, "disk", true);
    assert_contains!(server.run("status"), "history.sqlite was damaged");
}

#[test]
fn unreadable_keys_stop_only_a_server_that_signs() {
    let mut server = TestServer::new("", &service("", &ENDPOINTS));
    server.dir.write("state/keys.msgpack/in-the-way", "");
    server.start();
    server.kill();

    server.edit("file = \"example.com.zone\"", "file = \"example.com.zone\"\ndnssec = true");
    assert_contains!(
        server.run_failing("serve"),
        "cannot use the DNSSEC keys in state/keys.msgpack"
    );
}

#[test]
fn without_descriptors_no_endpoint_changes_its_state() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let mut server =
        TestServer::serve("", &(web_check(port, "fall = 1") + &service(CHECKED, &ENDPOINTS)));

    let pid = server.process().id() as i32;
    let (mut soft, mut hard) = (0, 0);
    rlimit::prlimit(pid, Resource::NOFILE, None, Some((&mut soft, &mut hard))).unwrap();
    rlimit::prlimit(pid, Resource::NOFILE, Some((3, hard)), None).unwrap();
    server.wait_for_log("Too many open files");
    assert_eq!(server.answered_addresses(), ["127.0.0.2"]);

    rlimit::prlimit(pid, Resource::NOFILE, Some((soft, hard)), None).unwrap();
    assert_contains!(server.run("status --json"), "not run: cannot connect");
    assert!(!server.log().contains("127.0.0.2 is down"));

    drop(backend);
    server.wait_for_log("127.0.0.2 is down");
}

#[test]
fn a_pause_takes_no_endpoint_down() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let mut agent = Agent::new();
    let listener = ([127, 0, 0, 1], free_port()).into();
    let mut server = TestServer::new(
        "",
        &(format!("agents = \"{listener}\"\n{}", agent.site("fra", ""))
            + &web_check(port, "fall = 1").replace("10s", "800ms")
            + &service(CHECKED, &["127.0.0.2 site = \"fra\""])),
    );
    agent.start(&server, listener);
    server.start();
    server.wait_until_up();

    // It is longer than the time for which an agent's report counts.
    server.process().signal(Signal::SIGSTOP);
    std::thread::sleep(Duration::from_secs(4));
    server.process().signal(Signal::SIGCONT);

    let requests = backend.requests("/");
    wait_until("the checks go on", || backend.requests("/") > requests + 10);
    assert!(!server.log().contains("127.0.0.2 is down"));
}

#[test]
fn a_start_answers_static_names_while_checked_ones_wait_for_their_first_results() {
    let port = free_port();
    let [slow, hanging] = ENDPOINTS.map(|address| Backend::start(address, port));
    slow.set(|behaviour| behaviour.delay = Duration::from_secs(1));
    hanging.set(|behaviour| behaviour.delay = HANG);
    let mut server = TestServer::new(
        "static A 192.0.2.9",
        &(web_check(port, "") + &service(CHECKED, &ENDPOINTS)),
    );

    server.spawn(uring_is_blocked());
    wait_until("the checks have begun", || hanging.requests("/") > 0);
    let waiting: Vec<_> = (0..20).map(|_| TestQuery::new(WWW, A).send(server.dns)).collect();
    assert_eq!(server.dig("+short static.example.com"), "192.0.2.9");
    assert_eq!(server.dig("+short +tcp +time=10 www.example.com"), "127.0.0.2");
    for query in waiting {
        assert_eq!(addresses(&query.reply()), ["127.0.0.2"]);
    }

    server.wait_until_ready();
    assert_contains!(server.run("explain www.example.com"), "not checked yet");
    assert_eq!(server.service_status()["endpoints"][1]["unmeasured"], true);
    assert!(!server.log().contains("is down"));
}

#[test]
fn a_start_whose_checks_hang_answers_from_the_last_known_health() {
    let port = free_port();
    let [was_up, was_down] = ENDPOINTS.map(|address| Backend::start(address, port));
    was_down.set(|behaviour| behaviour.status = 503);
    let mut server = TestServer::serve("", &(web_check(port, "") + &service(CHECKED, &ENDPOINTS)));
    wait_until("the health is saved", || server.dir.path().join("state/health.msgpack").exists());

    server.kill();
    for backend in [&was_up, &was_down] {
        backend.set(|behaviour| behaviour.delay = HANG);
    }
    server.start();
    assert_eq!(server.answered_addresses(), ["127.0.0.2"]);
}

#[test]
fn the_loss_of_a_sites_only_agent_leaves_no_gap_in_a_fleet() {
    let port = free_port();
    let _backend = Backend::start("127.0.0.2", port);
    let mut agent = Agent::new();
    let listener = ([127, 0, 0, 1], free_port()).into();
    let mut fleet = Fleet::<2>::new(
        &(agent.site("fra", "")
            + &web_check(port, "").replace("10s", "800ms")
            + &service(CHECKED, &["127.0.0.2 site = \"fra\""])),
    );
    fleet.nodes[0].edit("threads = 2", &format!("threads = 2\nagents = \"{listener}\""));
    agent.start(&fleet.nodes[0], listener);
    fleet.start();

    let wait_for_observer = |node: &TestServer, from: Option<&str>| {
        wait_until(&format!("the check is run from {from:?} alone"), || {
            let status = node.endpoint_status();
            let checks = status["checks"].as_array().unwrap().iter();
            checks
                .filter(|check| check["stale"] == false)
                .map(|check| check["from"].as_str())
                .eq([from])
        });
    };
    fleet.nodes.iter().for_each(|node| wait_for_observer(node, Some("fra")));
    agent.signal(Signal::SIGKILL);
    for node in &fleet.nodes {
        wait_for_observer(node, None);
        assert!(!node.log().contains("127.0.0.2 is down"));
    }
}

#[test]
fn a_clock_that_is_years_ahead_for_a_while_loses_no_history() {
    let mut server = TestServer::serve("", &service("", &ENDPOINTS));
    server.query_groups(A, 50).count();
    server.stop();

    for offset in [Some("+2y"), Some("+2y"), None] {
        server.clock_offset = offset;
        server.start();
        server.stop();
    }
    server.start();
    assert_contains!(server.run("usage --period all"), "www.example.com,50");
}
