//! Starting, reloading and stopping.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::assert_contains;
use crate::rig::{EVERY_CALL_POLICY, TestServer, service, uring_is_blocked};

#[test]
fn init_writes_working_files_and_overwrites_nothing() {
    let mut server = TestServer::new("", "");
    assert_contains!(server.run_failing("init"), "windrose.toml exists already");

    std::fs::remove_file(server.dir.path().join("windrose.toml")).unwrap();
    assert_contains!(
        server.run_failing("serve"),
        "cannot read the configuration",
        "`windrose init`"
    );
    assert_contains!(server.run("policy list"), "least-load");

    assert_contains!(
        server.run("init --zone Example.ORG."),
        "wrote windrose.toml and example.org.zone"
    );
    assert_eq!(server.run("check"), "ok: 1 zone, 5 records, 1 service, 3 endpoints, 1 check\n");

    server.edit("127.0.0.1:5300", &server.dns.to_string());
    server.edit("127.0.0.1:8053", &server.admin.to_string());
    assert_contains!(server.run_failing("status"), "cannot reach the server", "windrose serve");
    server.start();
    assert_contains!(server.dig("www.example.org"), "30 IN A 192.0.2.");
}

#[test]
fn a_second_server_on_the_same_port_or_state_is_an_error() {
    let server = TestServer::serve("", "");
    let other = TestServer::new("", "");
    let own = other.dns.to_string();
    let taken = server.dns.to_string();

    other.edit(&own, &taken);
    assert_contains!(
        other.run_failing("serve"),
        &format!("cannot listen on {taken}"),
        "already in use"
    );

    let wildcard = taken.replace("127.0.0.1", "0.0.0.0");
    other.edit(&taken, &wildcard);
    assert_contains!(other.run_failing("serve"), "already in use");

    let state = server.dir.path().join("state");
    other.edit(&format!("{wildcard}\"]"), &format!("{own}\"]\nstate_dir = {state:?}"));
    assert_contains!(other.run_failing("serve"), "another server is using the state directory");
    assert_contains!(other.run_failing("status"), "cannot reach the server");
    assert_contains!(server.run("status"), &taken);
}

#[test]
fn without_io_uring_plain_threads_take_over_with_one_log_line() {
    let mut server = TestServer::new("", "");
    server.spawn(true);
    server.wait_until_ready();

    assert_eq!(server.log().matches("io_uring is unavailable").count(), 1);
    assert_eq!(server.log().lines().count(), 2, "{}", server.log());
    assert_eq!(server.json("status")["io"], "threads");
    assert_eq!(server.dig("+short ns1.example.com"), "198.51.100.53");

    server.kill();
    server.edit("threads = 2", "threads = 2\nio = \"io-uring\"");
    server.spawn(true);
    assert!(!server.process().wait().success());
    assert_contains!(server.log(), "error: io_uring is unavailable");
}

/// Otherwise both runs of this suite could be testing plain threads. Outside CI the machine
/// itself may block io_uring.
#[test]
fn the_suite_runs_on_the_intended_io_backend() {
    let server = TestServer::serve("", "");
    let blocked = uring_is_blocked()
        || std::env::var_os("CI").is_none() && server.log().contains("unavailable");
    assert_eq!(server.json("status")["io"], if blocked { "threads" } else { "io-uring" });
}

#[test]
fn sighup_reloads_and_bad_files_leave_the_last_good_state() {
    let mut server = TestServer::serve("old A 192.0.2.1", &service("ttl = 30", &["192.0.2.2"]));
    server.dir.edit("example.com.zone", "old", "new");

    server.process().signal(Signal::SIGHUP);
    server.wait_for_log("reloaded");
    assert_contains!(server.dig("old.example.com"), "NXDOMAIN");

    server.dir.edit(
        "example.com.zone",
        "new A 192.0.2.1",
        "www 3600 IN\ntwo CNAME a.test.\ntwo CNAME b.test.",
    );
    server.edit("ttl = 30", "tll = 30");
    let problems = [
        "example.com.zone:5: error: the record has no type; add a type",
        "example.com.zone:7: error: two.example.com has more than one CNAME record",
        "windrose.toml:10: error: unknown key `tll`; did you mean `ttl`?",
    ];

    server.process().signal(Signal::SIGHUP);
    server.wait_for_log(problems[2]);
    for output in [
        server.run_failing("reload"),
        server.run_failing("check"),
        server.run_failing("serve"),
        server.run("status"),
    ] {
        for problem in problems {
            assert_contains!(output, problem);
        }
    }
    assert_eq!(server.json("check")["problems"][0]["line"], 5);
    assert_eq!(server.metric("windrose_last_reload_successful"), 0.0);

    // The commands still find the server when the file is not even TOML.
    server.edit("tll = 30", "ttl = \"30");
    assert_contains!(server.run_failing("reload"), "windrose.toml:10: error");
    assert_contains!(server.run("undrain www.example.com 192.0.2.2"), "was not drained");
    assert_eq!(server.dig("+short new.example.com www.example.com"), "192.0.2.1\n192.0.2.2");

    server.edit("ttl = \"30", "");
    server.edit("threads = 2", "threads = 1");
    server.dir.write("example.com.zone", windrose_harness::ZONE_HEAD);
    assert_contains!(server.run("reload"), "`threads` cannot change while running; restart");
    assert!(server.json("status")["reload_error"].is_null());
}

#[test]
fn the_admin_token_is_private_and_survives_a_restart() {
    let mut server = TestServer::serve("", "");
    let path = server.dir.path().join("state/admin.token");
    let token = server.dir.read("state/admin.token");
    let mode = || path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(), token.len()), (0o600, 65));

    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    server.restart();
    assert_eq!((mode(), server.dir.read("state/admin.token")), (0o600, token));

    server.kill();
    server.dir.write("state/admin.token", "\n");
    server.start();
    assert_contains!(server.log(), "delete it to get a new one");
    assert_eq!(server.api_call("", "reload", Some(serde_json::json!({}))).0, 401);
}

#[test]
fn a_start_waits_for_a_port_that_is_about_to_be_released() {
    let mut server = TestServer::new("", &service("", &["192.0.2.1"]));
    let occupier = std::net::UdpSocket::bind(server.dns).unwrap();
    server.spawn(uring_is_blocked());
    std::thread::sleep(std::time::Duration::from_secs(1));

    drop(occupier);
    server.wait_until_ready();

    for _ in 0..5 {
        assert_eq!(server.answered_addresses(), ["192.0.2.1"]);
        server.restart();
    }
}

#[test]
fn saved_state_is_read_in_format_1_and_set_aside_when_damaged() {
    let mut server = TestServer::new(
        "",
        &service("", &["192.0.2.1", "192.0.2.2 site = \"fra\"", "192.0.2.3", "192.0.2.4"]),
    );
    server.dir.write("state/drains.msgpack", include_bytes!("../fixtures/drains-1.msgpack"));
    server.dir.write("state/policies.msgpack", include_bytes!("../fixtures/policies-1.msgpack"));
    let hash = "58b5edfc9f6b3960f6005c76c441512ec2870a3ae00ec0370c5a91816f8eb1d7";
    server.dir.write(&format!("state/policies/{hash}.wasm"), EVERY_CALL_POLICY);

    server.start();
    assert_eq!(server.dig("+noall +answer www.example.com"), "www.example.com. 90 IN A 192.0.2.3");
    assert_eq!(server.answered_addresses(), ["192.0.2.3"]);
    assert_contains!(
        server.run("status"),
        "ttl is on trial: a 12.5% canary; it is rolled back at fault 5"
    );
    assert_contains!(server.run("policy list"), "operator", "least-load tolerance=0.5");

    server.run("policy rollback www.example.com --select");
    assert_eq!(server.answered_addresses(), ["192.0.2.3", "192.0.2.4"]);

    server.kill();
    for file in ["state/policies.msgpack", "state/drains.msgpack"] {
        server.dir.write(file, b"\x81\xa7version\x63");
        server.start();
        assert_contains!(
            server.run("status"),
            &format!("{file}: it has format 99, from a newer release")
        );
        server.kill();
        server.dir.write(file, "damaged");
    }

    server.start();
    let log = server.log();
    let (_, rest) = log.split_once("moved_to=").unwrap();
    let (moved_to, _) = rest.split_once(' ').unwrap();
    assert_eq!(server.dir.read(moved_to), "damaged");
    assert_eq!(server.answered_addresses().len(), 4);
}

#[test]
fn a_drain_that_cannot_be_saved_is_refused() {
    let server = TestServer::serve("", &service("", &["192.0.2.1", "192.0.2.2"]));
    server.dir.write("state/drains.msgpack/in-the-way", "");
    assert_contains!(
        server.run_failing("drain www.example.com 192.0.2.1"),
        "cannot write state/drains.msgpack"
    );
    assert_contains!(
        server.run_failing("drain www.example.com 192.0.2.9"),
        "it has 192.0.2.1, 192.0.2.2"
    );
    assert_contains!(server.run_failing("drain --site fra"), "there is no site \"fra\"");
    assert_eq!(server.answered_addresses().len(), 2);
}
