//! The query log and dnstap.

use std::net::Ipv4Addr;
use std::process::Command;

use hickory_proto::rr::RecordType::A;
use serde_json::{Value, json};
use windrose_harness::wasm::{FIRST, Policy, once_live};
use windrose_harness::{Process, TestQuery, free_port, wait_until};

use crate::assert_holds;
use crate::rig::{Lab, WWW, named_service, outputs, service};

fn lines(lab: &Lab, name: &str) -> Vec<Value> {
    lab.folder.read(name).lines().map(|it| serde_json::from_str(it).unwrap()).collect()
}

fn wait_until_logged(lab: &Lab, log: &str, count: u32) {
    let series = format!("windrose_log_entries_total{{log=\"{log}\"}}");
    wait_until("all is logged", || lab.metric(&series) == f64::from(count));
}

#[test]
fn a_line_has_the_reason_and_no_whole_address_unless_asked() {
    let kept = named_service("kept.example.com", "persist.idle = 60", &["192.0.2.2"]);
    let lab =
        Lab::serve("", &format!("[log.queries]\nshare = 1\n{}{kept}", service("", &["192.0.2.1"])));
    let question = TestQuery::new(WWW, A).ecs(Ipv4Addr::new(203, 0, 113, 77).into(), 32);
    let mut count = 0;
    let mut logged = |ask: &dyn Fn()| {
        ask();
        count += 1;
        wait_until_logged(&lab, "queries", count);
        lines(&lab, "state/queries.log").pop().unwrap()
    };
    let ask = || drop(question.exchange(lab.dns));
    let mut line = logged(&ask);
    assert!(humantime::parse_rfc3339(line["time"].take().as_str().unwrap()).is_ok());
    let expected = json!({
        "time": null, "client": "127.0.0.0/24", "subnet": "203.0.113.0/24", "transport": "udp", "name": WWW, "type": "A",
        "outcome": "steered", "rcode": 0, "answers": ["192.0.2.1"], "ttl": 30, "scope": 0, "service": WWW,
        "reason": "policy", "policy": "weighted",
    });
    assert_eq!(line, expected);

    let odd = logged(&|| drop(lab.dig("+tcp a\\\"\\010<b>.example.com")));
    assert_eq!(
        json!([odd["name"], odd["outcome"], odd["transport"]]),
        json!(["a\\\"\\010<b>.example.com", "no_name", "tcp"])
    );
    assert_eq!(
        [(); 2].map(|()| logged(&|| drop(lab.dig("kept.example.com")))["reason"].take()),
        ["policy", "persistent"]
    );
    lab.run("policy load www.example.com hash --canary 100");
    let canary = logged(&ask);
    assert_eq!([&canary["reason"], &canary["policy"]], ["canary", "hash"]);
    lab.load(Policy { select: &once_live("unreachable"), ..FIRST }, "");
    lab.change("share = 1", "share = 1\nclients = \"address\"");
    let whole = logged(&ask);
    assert_eq!(
        [&whole["reason"], &whole["client"], &whole["subnet"]],
        ["fault", "127.0.0.1", "203.0.113.77/32"]
    );
}

#[test]
fn a_share_is_logged_and_files_give_way_by_size_and_age() {
    let mut lab = Lab::serve(
        "",
        &format!(
            "[log.queries]\nshare = 0.1\nfile = \"q\"\nsize = \"10 kB\"\nkeep = 2\n{}",
            service("", &["192.0.2.1"])
        ),
    );
    assert_eq!(lab.survey(A, 3000).count(), 3000);
    wait_until("about a tenth is logged", || {
        (218.0..382.0).contains(&lab.metric("windrose_log_entries_total{log=\"queries\"}"))
    });
    lab.stop();
    let sizes = ["q.1", "q.2"].map(|it| (lab.folder.read(it).len(), lines(&lab, it).len()));
    assert!(
        sizes.iter().all(|it| (10_000..10_400).contains(&it.0))
            && !lab.folder.path().join("q.3").exists(),
        "{sizes:?}"
    );

    lab.edit("share = 0.1\nfile = \"q\"", "share = 1\nfile = \"aged\"\nage = \"1s\"");
    lab.start();
    for count in [1, 2] {
        lab.dig(WWW);
        wait_until_logged(&lab, "queries", count);
        std::thread::sleep(std::time::Duration::from_millis(1100));
    }
    assert_eq!(["aged", "aged.1"].map(|it| lines(&lab, it).len()), [1, 1]);
}

/// Nobody reads the pipe, so its writer hangs for good.
#[test]
fn a_full_or_hanging_disk_costs_lines_and_no_answer() {
    let mut lab = Lab::new(
        "",
        &format!(
            "[log.queries]\nshare = 1\nfile = \"pipe\"\n[log.dnstap]\nfile = \"/dev/full\"\n[log.audit]\nfile = \"/dev/full\"\n{}",
            service("", &["192.0.2.1"])
        ),
    );
    outputs(Command::new("mkfifo").arg(lab.folder.path().join("pipe")), true);
    lab.start();
    assert_eq!(lab.survey(A, 12_000).count(), 12_000);
    lab.run("reload");
    let dropped = |log| lab.metric(&format!("windrose_log_dropped_total{{log=\"{log}\"}}"));
    wait_until("all is counted", || [dropped("dnstap"), dropped("audit")] == [12_000.0, 2.0]);
    assert!(dropped("queries") > 1000.0);
    assert_holds!(
        lab.read("overview")["alerts"].to_string(),
        "cannot write to /dev/full: No space left"
    );
    lab.stop();
}

#[test]
fn bind_reads_our_dnstap_from_files_and_from_a_collector() {
    let mut lab = Lab::serve(
        "",
        &format!("nsid = \"ns1\"\n[log.dnstap]\nfile = \"tap\"\n{}", service("", &["192.0.2.1"])),
    );
    let read = |lab: &Lab, flags: &[&str]| {
        outputs(Command::new("dnstap-read").args(flags).current_dir(lab.folder.path()), true)
    };
    let (port, server) = (free_port(), lab.dns);
    lab.dig(&format!("-b 127.0.0.1#{port} {WWW}"));
    wait_until_logged(&lab, "dnstap", 1);
    lab.restart();
    lab.dig("+tcp nowhere.example.com MX");
    lab.stop();
    let ends = [
        format!("AQ 127.0.0.1:{port} -> {server} UDP"),
        format!("AR 127.0.0.1:{port} <- {server} UDP"),
    ];
    assert_holds!(read(&lab, &["tap.1"]), &ends[0], &ends[1], "www.example.com/IN/A");
    assert_holds!(
        read(&lab, &["-y", "tap"]),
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
        lab.edit(&std::mem::replace(&mut before, after.clone()), &after);
        lab.start();
        lab.dig("early.example.com");
        lab.wait_for_log("the dnstap log loses entries");
        let mut command = Command::new("fstrm_capture");
        command
            .args(["-t", "protobuf:dnstap.Dnstap", "-w", "captured"])
            .args(flags)
            .current_dir(lab.folder.path());
        let collector = Process::spawn(&mut command, &lab.folder.path().join("collector.log"));
        wait_until("the collector is reached", || {
            lab.dig(WWW);
            lab.log().contains("the dnstap log is written again")
        });
        lab.stop();
        drop(collector);
        assert_holds!(read(&lab, &["-p", "captured"]), "192.0.2.1");
    }
}
