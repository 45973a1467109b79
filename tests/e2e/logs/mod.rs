//! The query log and dnstap.

mod streams;

use std::net::Ipv4Addr;
use std::process::Command;

use hickory_proto::rr::RecordType::A;
use serde_json::{Value, json};
use windrose_harness::wasm::{FIRST, Policy, once_live};
use windrose_harness::{Process, TestQuery, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{TestServer, WWW, named_service, run_command, service};

/// Parses a file of JSON lines.
fn log_entries(server: &TestServer, name: &str) -> Vec<Value> {
    server.dir.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn wait_until_logged(server: &TestServer, log: &str, count: u32) {
    let series = format!("windrose_log_entries_total{{log=\"{log}\"}}");
    wait_until("every query is logged", || server.metric(&series) == f64::from(count));
}

#[test]
fn an_entry_has_the_reason_and_truncates_addresses_by_default() {
    let persistent = named_service("kept.example.com", "persist.idle = 60", &["192.0.2.2"]);
    let server = TestServer::serve(
        "",
        &format!("[log.queries]\nshare = 1\n{}{persistent}", service("", &["192.0.2.1"])),
    );
    let question = TestQuery::new(WWW, A).ecs(Ipv4Addr::new(203, 0, 113, 77).into(), 32);
    let mut count = 0;
    let mut entry_for = |send_query: &dyn Fn()| {
        send_query();
        count += 1;
        wait_until_logged(&server, "queries", count);
        log_entries(&server, "state/queries.log").pop().unwrap()
    };

    let send_query = || drop(question.exchange(server.dns));
    let mut line = entry_for(&send_query);
    assert!(humantime::parse_rfc3339(line["time"].take().as_str().unwrap()).is_ok());
    let expected = json!({
        "time": null, "client": "127.0.0.0/24", "subnet": "203.0.113.0/24", "transport": "udp",
        "name": WWW, "type": "A", "outcome": "steered", "rcode": 0, "answers": ["192.0.2.1"],
        "ttl": 30, "scope": 0, "service": WWW, "reason": "policy", "policy": "weighted",
    });
    assert_eq!(line, expected);

    let escaped = entry_for(&|| drop(server.dig("+tcp a\\\"\\010<b>.example.com")));
    assert_eq!(
        json!([escaped["name"], escaped["outcome"], escaped["transport"]]),
        json!(["a\\\"\\010<b>.example.com", "no_name", "tcp"])
    );
    assert_eq!(
        [(); 2].map(|()| entry_for(&|| drop(server.dig("kept.example.com")))["reason"].take()),
        ["policy", "persistent"]
    );

    server.run("policy load www.example.com hash --canary 100");
    let canary = entry_for(&send_query);
    assert_eq!([&canary["reason"], &canary["policy"]], ["canary", "hash"]);

    server.load_policy(Policy { select: &once_live("unreachable"), ..FIRST }, "");
    server.edit_and_reload("share = 1", "share = 1\nclients = \"address\"");
    let untruncated = entry_for(&send_query);
    assert_eq!(
        [&untruncated["reason"], &untruncated["client"], &untruncated["subnet"]],
        ["fault", "127.0.0.1", "203.0.113.77/32"]
    );
}

#[test]
fn queries_are_sampled_and_files_rotate_by_size_and_age() {
    let mut server = TestServer::serve(
        "",
        &format!(
            "[log.queries]\nshare = 0.1\nfile = \"q\"\nsize = \"10 kB\"\nkeep = 2\n{}",
            service("", &["192.0.2.1"])
        ),
    );
    assert_eq!(server.query_groups(A, 3000).count(), 3000);
    wait_until("about a tenth is logged", || {
        (218.0..382.0).contains(&server.metric("windrose_log_entries_total{log=\"queries\"}"))
    });

    server.stop();
    for name in ["q.1", "q.2"] {
        let size = server.dir.read(name).len();
        let entries = log_entries(&server, name).len();
        assert!((10_000..10_400).contains(&size), "{name} has {entries} entries in {size} bytes");
    }
    assert!(!server.dir.path().join("q.3").exists());

    server.edit("share = 0.1\nfile = \"q\"", "share = 1\nfile = \"aged\"\nage = \"1s\"");
    server.start();
    for count in [1, 2] {
        server.dig(WWW);
        wait_until_logged(&server, "queries", count);
        std::thread::sleep(std::time::Duration::from_millis(1100));
    }
    assert_eq!(["aged", "aged.1"].map(|name| log_entries(&server, name).len()), [1, 1]);
}

/// Nobody reads the pipe, so its writer blocks forever.
#[test]
fn a_full_or_hanging_disk_drops_entries_but_no_answer() {
    let mut server = TestServer::new(
        "",
        &format!(
            "[log.queries]\nshare = 1\nfile = \"pipe\"\n[log.dnstap]\nfile = \"/dev/full\"\n\
             [log.audit]\nfile = \"/dev/full\"\n{}",
            service("", &["192.0.2.1"])
        ),
    );
    run_command(Command::new("mkfifo").arg(server.dir.path().join("pipe")), true);
    server.start();

    assert_eq!(server.query_groups(A, 12_000).count(), 12_000);
    server.run("reload");

    let dropped = |log| server.metric(&format!("windrose_log_dropped_total{{log=\"{log}\"}}"));
    wait_until("the dropped entries are counted", || {
        [dropped("dnstap"), dropped("audit")] == [12_000.0, 2.0]
    });
    assert!(dropped("queries") > 1000.0);
    assert_contains!(
        server.api_get("overview")["alerts"].to_string(),
        "cannot write to /dev/full: No space left"
    );
    server.stop();
}

#[test]
fn bind_tools_read_our_dnstap_from_files_and_from_a_collector() {
    let mut server = TestServer::serve(
        "",
        &format!("nsid = \"ns1\"\n[log.dnstap]\nfile = \"tap\"\n{}", service("", &["192.0.2.1"])),
    );
    let dnstap_read = |server: &TestServer, flags: &[&str]| {
        run_command(Command::new("dnstap-read").args(flags).current_dir(server.dir.path()), true)
    };

    let port = free_port();
    server.dig(&format!("-b 127.0.0.1#{port} {WWW}"));
    wait_until_logged(&server, "dnstap", 1);
    server.restart();
    server.dig("+tcp nowhere.example.com MX");
    server.stop();

    let messages = [
        format!("AQ 127.0.0.1:{port} -> {} UDP", server.dns),
        format!("AR 127.0.0.1:{port} <- {} UDP", server.dns),
    ];
    assert_contains!(
        dnstap_read(&server, &["tap.1"]),
        &messages[0],
        &messages[1],
        "www.example.com/IN/A"
    );
    assert_contains!(
        dnstap_read(&server, &["-y", "tap"]),
        "identity: ns1",
        "socket_protocol: TCP",
        "status: NXDOMAIN",
        "AUTH_RESPONSE"
    );

    let port = free_port().to_string();
    let mut before = "file = \"tap\"".to_owned();
    for (socket, flags) in [
        ("tap.sock".into(), &["-u", "tap.sock"][..]),
        (format!("127.0.0.1:{port}"), &["-a", "127.0.0.1", "-p", &port]),
    ] {
        let after = format!("socket = \"{socket}\"");
        server.edit(&std::mem::replace(&mut before, after.clone()), &after);
        server.start();
        server.dig("early.example.com");
        server.wait_for_log("log write failed; dropping entries log=dnstap");

        let mut command = Command::new("fstrm_capture");
        command
            .args(["-t", "protobuf:dnstap.Dnstap", "-w", "captured"])
            .args(flags)
            .current_dir(server.dir.path());
        let collector = Process::spawn(&mut command, &server.dir.path().join("collector.log"));
        wait_until("the collector is reached", || {
            server.dig(WWW);
            server.log().contains("log writes resumed log=dnstap")
        });

        server.stop();
        drop(collector);
        assert_contains!(dnstap_read(&server, &["-p", "captured"]), "192.0.2.1");
    }
}
