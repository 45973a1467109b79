//! Starting, reloading and stopping.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::assert_holds;
use crate::rig::{FIXTURE, Lab, service, uring_is_blocked};

#[test]
fn init_writes_files_that_serve_and_overwrites_nothing() {
    let mut lab = Lab::new("", "");
    assert_holds!(lab.fail("init"), "windrose.toml exists already");
    std::fs::remove_file(lab.folder.path().join("windrose.toml")).unwrap();
    assert_holds!(lab.fail("serve"), "cannot read the configuration", "`windrose init`");
    assert_holds!(lab.run("policy list"), "least-load");
    assert_holds!(lab.run("init --zone Example.ORG."), "wrote windrose.toml and example.org.zone");
    assert_eq!(lab.run("check"), "ok: 1 zone, 5 records, 1 service, 3 endpoints, 1 check\n");
    lab.edit("127.0.0.1:5300", &lab.dns.to_string());
    lab.edit("127.0.0.1:8053", &lab.admin.to_string());
    assert_holds!(lab.fail("status"), "cannot reach the server", "windrose serve");
    lab.start();
    assert_holds!(lab.dig("www.example.org"), "30 IN A 192.0.2.");
}

#[test]
fn a_second_server_on_the_same_port_or_state_is_an_error() {
    let lab = Lab::serve("", "");
    let other = Lab::new("", "");
    let (own, taken) = (other.dns.to_string(), lab.dns.to_string());
    other.edit(&own, &taken);
    assert_holds!(other.fail("serve"), &format!("cannot listen on {taken}"), "already in use");
    let wildcard = taken.replace("127.0.0.1", "0.0.0.0");
    other.edit(&taken, &wildcard);
    assert_holds!(other.fail("serve"), "already in use");
    let state = lab.folder.path().join("state");
    other.edit(&format!("{wildcard}\"]"), &format!("{own}\"]\nstate_dir = {state:?}"));
    assert_holds!(other.fail("serve"), "another server is using the state folder");
    assert_holds!(other.fail("status"), "cannot reach the server");
    assert_holds!(lab.run("status"), &taken);
}

#[test]
fn without_io_uring_plain_threads_take_over_with_one_log_line() {
    let mut lab = Lab::new("", "");
    lab.spawn(true);
    lab.wait_until_ready();
    assert_eq!(lab.log().matches("io_uring is unavailable").count(), 1);
    assert_eq!(lab.log().lines().count(), 2, "{}", lab.log());
    assert_eq!(lab.json("status")["io"], "threads");
    assert_eq!(lab.dig("+short ns1.example.com"), "198.51.100.53");

    lab.kill();
    lab.edit("threads = 2", "threads = 2\nio = \"io-uring\"");
    lab.spawn(true);
    assert!(!lab.process().wait().success());
    assert_holds!(lab.log(), "error: io_uring is unavailable");
}

/// Otherwise both runs of this suite could be testing plain threads. Outside CI the machine
/// itself may block io_uring.
#[test]
fn the_suite_runs_on_the_loop_that_it_is_meant_to() {
    let lab = Lab::serve("", "");
    let blocked =
        uring_is_blocked() || std::env::var_os("CI").is_none() && lab.log().contains("unavailable");
    assert_eq!(lab.json("status")["io"], if blocked { "threads" } else { "io-uring" });
}

#[test]
fn sighup_reloads_and_bad_files_leave_the_last_good_state() {
    let mut lab = Lab::serve("old A 192.0.2.1", &service("ttl = 30", &["192.0.2.2"]));
    lab.folder.edit("example.com.zone", "old", "new");
    lab.process().signal(Signal::SIGHUP);
    lab.wait_for_log("reloaded");
    assert_holds!(lab.dig("old.example.com"), "NXDOMAIN");

    lab.folder.edit(
        "example.com.zone",
        "new A 192.0.2.1",
        "www 3600 IN\ntwo CNAME a.test.\ntwo CNAME b.test.",
    );
    lab.edit("ttl = 30", "tll = 30");
    let problems = [
        "example.com.zone:5: error: the record has no type; add a type",
        "example.com.zone:7: error: two.example.com has more than one CNAME record",
        "windrose.toml:10: error: unknown key `tll`; did you mean `ttl`?",
    ];
    lab.process().signal(Signal::SIGHUP);
    lab.wait_for_log(problems[2]);
    for output in [lab.fail("reload"), lab.fail("check"), lab.fail("serve"), lab.run("status")] {
        problems.iter().for_each(|problem| assert_holds!(output, problem));
    }
    assert_eq!(lab.json("check")["problems"][0]["line"], 5);
    assert_eq!(lab.metric("windrose_last_reload_successful"), 0.0);

    // The commands still find the server when the file is not even TOML.
    lab.edit("tll = 30", "ttl = \"30");
    assert_holds!(lab.fail("reload"), "windrose.toml:10: error");
    assert_holds!(lab.run("undrain www.example.com 192.0.2.2"), "was not drained");
    assert_eq!(lab.dig("+short new.example.com www.example.com"), "192.0.2.1\n192.0.2.2");

    lab.edit("ttl = \"30", "");
    lab.edit("threads = 2", "threads = 1");
    lab.folder.write("example.com.zone", windrose_harness::ZONE_HEAD);
    assert_holds!(lab.run("reload"), "`threads` cannot change while running; restart");
    assert!(lab.json("status")["reload_error"].is_null());
}

#[test]
fn the_token_is_private_and_lasts() {
    let mut lab = Lab::serve("", "");
    let (path, token) =
        (lab.folder.path().join("state/admin.token"), lab.folder.read("state/admin.token"));
    let mode = || path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(), token.len()), (0o600, 65));
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    lab.restart();
    assert_eq!((mode(), lab.folder.read("state/admin.token")), (0o600, token));

    lab.kill();
    lab.folder.write("state/admin.token", "\n");
    assert_holds!(lab.fail("serve"), "delete it to get a new one");
}

#[test]
fn a_start_waits_for_a_port_that_is_about_to_be_released() {
    let mut lab = Lab::new("", &service("", &["192.0.2.1"]));
    let holder = std::net::UdpSocket::bind(lab.dns).unwrap();
    lab.spawn(uring_is_blocked());
    std::thread::sleep(std::time::Duration::from_secs(1));
    drop(holder);
    lab.wait_until_ready();
    for _ in 0..5 {
        assert_eq!(lab.answered(), ["192.0.2.1"]);
        lab.restart();
    }
}

#[test]
fn saved_state_is_read_in_its_first_format_and_set_aside_when_damaged() {
    let mut lab = Lab::new(
        "",
        &service("", &["192.0.2.1", "192.0.2.2 site = \"fra\"", "192.0.2.3", "192.0.2.4"]),
    );
    lab.folder.write("state/drains.msgpack", include_bytes!("../fixtures/drains-1.msgpack"));
    lab.folder.write("state/policies.msgpack", include_bytes!("../fixtures/policies-1.msgpack"));
    let hash = "58b5edfc9f6b3960f6005c76c441512ec2870a3ae00ec0370c5a91816f8eb1d7";
    lab.folder.write(&format!("state/policies/{hash}.wasm"), FIXTURE);
    lab.start();
    assert_eq!(lab.dig("+noall +answer www.example.com"), "www.example.com. 90 IN A 192.0.2.3");
    assert_eq!(lab.answered(), ["192.0.2.3"]);
    assert_holds!(
        lab.run("status"),
        "ttl is on trial: a 12.5% canary; it is rolled back at fault 5"
    );
    assert_holds!(lab.run("policy list"), "operator", "least-load tolerance=0.5");
    lab.run("policy rollback www.example.com --select");
    assert_eq!(lab.answered(), ["192.0.2.3", "192.0.2.4"]);

    lab.kill();
    for file in ["state/policies.msgpack", "state/drains.msgpack"] {
        lab.folder.write(file, b"\x81\xa7version\x63");
        assert_holds!(lab.fail("serve"), &format!("{file} has format 99, from a newer release"));
        lab.folder.write(file, "damaged");
    }
    lab.start();
    let log = lab.log();
    let aside = log.split_once("and is now ").unwrap().1.split_once(';').unwrap().0;
    assert_eq!(lab.folder.read(aside), "damaged");
    assert_eq!(lab.answered().len(), 4);
}

#[test]
fn a_drain_that_cannot_be_saved_is_refused() {
    let lab = Lab::serve("", &service("", &["192.0.2.1", "192.0.2.2"]));
    lab.folder.write("state/drains.msgpack/in-the-way", "");
    assert_holds!(lab.fail("drain www.example.com 192.0.2.1"), "cannot write state/drains.msgpack");
    assert_holds!(lab.fail("drain www.example.com 192.0.2.9"), "it has 192.0.2.1, 192.0.2.2");
    assert_holds!(lab.fail("drain --site fra"), "there is no site \"fra\"");
    assert_eq!(lab.answered().len(), 2);
}
