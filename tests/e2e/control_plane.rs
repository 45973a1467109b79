//! The control plane under stress: check overload, refused and concurrent reloads, the audit trail
//! of a rollback, task supervision, and reloads that read only the files that changed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use windrose_harness::wasm::{FIRST, SECOND};
use windrose_harness::{TestDir, TestQuery, ZONE_HEAD, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Backend, Fleet, Nginx, ScriptedUpstream, TestServer, WWW, addresses, named_service,
    run_command, service, web_check,
};

const ENDPOINTS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const FAILOVER: &str = "select = \"failover\"";

/// Runs `action` while a process may run for only 25 ms of every 100 ms, as under a container's
/// CPU quota.
fn with_quarter_of_the_cpu(process_id: u32, action: impl FnOnce()) {
    let pid = Pid::from_raw(process_id as i32);
    let (running, stopped) = mpsc::channel::<()>();
    let throttle = move || {
        while stopped.recv_timeout(Duration::from_millis(25)) == Err(RecvTimeoutError::Timeout) {
            kill(pid, Signal::SIGSTOP).unwrap();
            thread::sleep(Duration::from_millis(75));
            kill(pid, Signal::SIGCONT).unwrap();
        }
    };

    thread::scope(|scope| {
        // Dropping the sender ends the throttling, even if the action panics.
        let _running = running;
        scope.spawn(throttle);
        action();
    });
}

/// Starts a web server, and returns it with the TOML of 4,000 checks of it. At their interval of
/// 100 ms they ask for 40,000 requests a second.
fn overloading_checks() -> (Nginx, String) {
    let port = free_port();
    let ips: Vec<_> = (1..=40).map(|host| format!("127.0.1.{host}")).collect();
    let endpoints: Vec<_> = ips.iter().map(String::as_str).collect();

    let listen = String::from_iter(ips.iter().map(|ip| format!("listen {ip}:{port}; ")));
    let site = format!("server {{ {listen} return 200 ok; }}");
    let nginx = Nginx::start(TestDir::default(), &ips[0], port, &site);

    let mut config = String::new();
    for number in 0..100 {
        // Checks with different paths cannot share a probe.
        let check = web_check(port, &format!("path = \"/{number}\""));
        config += &check.replace("check.web", &format!("check.load{number}"));

        let keys = format!("check = \"load{number}\"");
        config += &named_service(&format!("load{number}.example.com"), &keys, &endpoints);
    }
    (nginx, config)
}

#[test]
fn failover_and_drains_go_on_when_checks_overload_the_server() {
    // This only catches starvation, which lasts for over a minute. The benchmarks measure speed.
    const LIMIT: Duration = Duration::from_secs(30);
    const LATE_CHECKS: &str = "windrose_checks_late_total";

    let port = free_port();
    let [primary, _standby] = ["127.0.0.2", "127.0.0.3"].map(|ip| Backend::start(ip, port));
    let (_nginx, load) = overloading_checks();
    let config = [
        web_check(port, "fall = 1"),
        service(&format!("check = \"web\"\n{FAILOVER}"), &["127.0.0.2", "127.0.0.3"]),
        named_service("api.example.com", FAILOVER, &ENDPOINTS),
        load,
    ];
    let mut server = TestServer::serve("", &config.concat());
    let process_id = server.process().id();
    let answer = |name| addresses(&server.query(name, RecordType::A, 0));
    wait_until("the primary is answered", || answer(WWW) == ["127.0.0.2"]);
    let late_before = server.metric(LATE_CHECKS);

    with_quarter_of_the_cpu(process_id, || {
        // Let a backlog build up.
        thread::sleep(Duration::from_secs(1));
        let started = Instant::now();
        drop(primary);

        server.run("drain api.example.com 192.0.2.1");
        assert!(started.elapsed() < LIMIT, "the drain took {:?}", started.elapsed());
        assert_eq!(answer("api.example.com"), ["192.0.2.2"]);

        wait_until("the dead endpoint has left the answers", || answer(WWW) == ["127.0.0.3"]);
        assert!(started.elapsed() < LIMIT, "the failover took {:?}", started.elapsed());
    });

    wait_until("late checks are counted", || server.metric(LATE_CHECKS) > late_before);
    wait_until("the lateness is reported", || {
        server.metric("windrose_check_lateness_seconds") > 0.0
    });
}

/// Returns the entries that a server's audit log has gained since the previous call.
///
/// The log is written asynchronously, but in order. So this marks its end by creating a token, and
/// waits for that entry.
fn new_audit_entries(server: &TestServer) -> Vec<Value> {
    let marker = format!("marker-{}", fastrand::u32(..));
    server.create_token(&marker);

    let path = server.dir.path().join("state/audit.log");
    let mut log = String::new();
    wait_until("the audit log is written", || {
        log = std::fs::read_to_string(&path).unwrap_or_default();
        log.contains(&marker) && log.ends_with('\n')
    });

    let entries: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let mut between_markers = entries.rsplit(|entry| entry["action"] == "tokens");
    between_markers.nth(1).unwrap().to_vec()
}

#[test]
fn a_reload_refused_at_its_last_step_changes_nothing() {
    let mut server = TestServer::serve("", &service(FAILOVER, &ENDPOINTS));
    server.load_policy(SECOND, "");
    let good_config = server.dir.read("windrose.toml");
    let history = server.json("policy list")["history"].take();
    let policies_path = server.dir.path().join("state/policies.msgpack");
    let stored_policies = std::fs::read(&policies_path).unwrap();
    new_audit_entries(&server);

    // The new policy would replace the loaded one. The files are valid, and the reload fails only
    // when it binds the port for hints.
    let upstream = ScriptedUpstream::with_ttl(60);
    let occupier = UdpSocket::bind("127.0.0.1:0").unwrap();
    let taken = occupier.local_addr().unwrap().to_string();
    let forward = format!(
        "[forward]\nupstreams = \"{}\"\nallow = \"127.0.0.1\"\nhints = \"{taken}\"\n",
        upstream.address
    );
    server.dir.write("windrose.toml", good_config.replace("failover", "weighted") + &forward);
    server.run("check");
    assert_contains!(server.run_failing("reload"), &taken);

    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
    assert_eq!(server.json("policy list")["history"], history);
    assert_eq!(std::fs::read(&policies_path).unwrap(), stored_policies);
    let entries = new_audit_entries(&server);
    let audited = entries.iter().map(|entry| json!([entry["action"], entry["refused"]]));
    assert_eq!(Vec::from_iter(audited), [json!(["reload", true])], "{entries:?}");

    server.dir.write("windrose.toml", good_config);
    server.restart();
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);
    assert_eq!(server.json("policy list")["history"], history);
}

/// A primary for any zone. Each zone has only an NS record and an SOA record, whose refresh timer
/// is far longer than a test.
struct Primary {
    address: SocketAddr,
    serial: Arc<AtomicU32>,
}

impl Primary {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let serial = Arc::new(AtomicU32::new(1));

        let weak_serial = Arc::downgrade(&serial);
        thread::spawn(move || {
            while let (Ok((stream, _)), Some(serial)) = (listener.accept(), weak_serial.upgrade()) {
                thread::spawn(move || Self::serve(stream, &serial));
            }
        });
        Self { address, serial }
    }

    /// Answers SOA queries and AXFR requests until the client closes the connection.
    fn serve(mut stream: TcpStream, serial: &AtomicU32) -> io::Result<()> {
        loop {
            let mut length = [0; 2];
            stream.read_exact(&mut length)?;
            let mut query = vec![0; u16::from_be_bytes(length).into()];
            stream.read_exact(&mut query)?;

            let query = Message::from_vec(&query).unwrap();
            let reply = Self::reply(query, serial.load(Ordering::Relaxed)).to_vec().unwrap();
            stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
        }
    }

    fn reply(mut message: Message, serial: u32) -> Message {
        let zone = message.queries[0].name().clone();
        let host = Name::from_ascii("ns1.example.com.").unwrap();
        let rdata = SOA::new(host.clone(), host.clone(), serial, 7200, 7200, 1_209_600, 300);
        let soa = Record::from_rdata(zone.clone(), 3600, RData::SOA(rdata));
        let ns = Record::from_rdata(zone, 3600, RData::NS(NS(host)));

        message.metadata.message_type = MessageType::Response;
        message.metadata.authoritative = true;
        message.answers = match message.queries[0].query_type() {
            RecordType::AXFR => vec![soa.clone(), ns, soa],
            _ => vec![soa],
        };
        message
    }
}

fn served_serial(server: &TestServer, zone: &str) -> Option<u32> {
    let reply = TestQuery::new(zone, RecordType::SOA).exchange(server.dns);
    match &reply.answers.first()?.data {
        RData::SOA(soa) => Some(soa.serial),
        _ => None,
    }
}

/// Sends one NOTIFY (RFC 1996), which must be acknowledged.
fn notify(server: &TestServer, zone: &str) {
    const NOTIFY_WITH_AA: u16 = 0x2400;

    let query = TestQuery { flags: NOTIFY_WITH_AA, ..TestQuery::new(zone, RecordType::SOA) };
    assert_eq!(query.exchange(server.dns).metadata.response_code, ResponseCode::NoError);
}

#[test]
fn a_notify_during_a_reload_leads_to_a_transfer() {
    const ZONES: u32 = 40;
    /// Enough services that a reload which changes them all takes a while.
    const SERVICES: u32 = 1000;

    let primary = Primary::start();
    let zones: Vec<_> = (0..ZONES).map(|number| format!("zone{number}.example")).collect();
    let mut config = String::new();
    for zone in &zones {
        config += &format!("[[zone]]\nname = \"{zone}\"\nprimaries = \"{}\"\n", primary.address);
    }
    for number in 0..SERVICES {
        config += &named_service(&format!("s{number}.example.com"), "ttl = 30", &ENDPOINTS);
    }
    let server = TestServer::serve("", &config);
    let wait_for_serial = |serial| {
        for zone in &zones {
            wait_until(&format!("{zone} has serial {serial}"), || {
                served_serial(&server, zone) == Some(serial)
            });
        }
    };
    wait_for_serial(1);

    let started = Instant::now();
    server.edit_and_reload("ttl = 30", "ttl = 31");
    let reload_time = started.elapsed();

    // Each zone gets a single NOTIFY. They are spread over the reload, so that some arrive in each
    // of its phases.
    primary.serial.store(2, Ordering::Relaxed);
    thread::scope(|scope| {
        scope.spawn(|| server.edit_and_reload("ttl = 31", "ttl = 32"));
        for zone in &zones {
            thread::sleep(reload_time / ZONES);
            notify(&server, zone);
        }
    });
    wait_for_serial(2);
}

#[test]
fn a_push_rollback_is_audited_on_every_node_under_whoever_ran_it() {
    let fleet = Fleet::<3>::serve(&service("", &["192.0.2.1"]));
    let [a, b, _] = &fleet.nodes;
    let run_as = |user: &str, node: &TestServer, arguments: &str| {
        run_command(node.command(arguments).env("USER", user), true);
    };

    for (from, to) in [("192.0.2.1", "192.0.2.2"), ("192.0.2.2", "192.0.2.3")] {
        a.edit(from, to);
        run_as("alice", a, "push");
        fleet.wait_for_answers(&[to]);
    }
    fleet.wait_until_agreed();
    for node in &fleet.nodes {
        new_audit_entries(node);
    }

    run_as("bob", b, "push --rollback");
    fleet.wait_for_answers(&["192.0.2.2"]);
    fleet.wait_until_agreed();

    for node in &fleet.nodes {
        let entries = new_audit_entries(node);
        assert!(!entries.is_empty(), "the rollback is not audited");
        for entry in entries {
            assert_eq!(entry["action"], "push/rollback", "{entry}");
            assert_eq!(entry["refused"], false, "{entry}");
            // A change that comes from another node also names that node.
            assert!(entry["by"] == "bob" || entry["by"] == "bob on b", "{entry}");
        }
    }
}

/// Returns the value of a metric for each task.
fn by_task(metrics_page: &str, metric: &str) -> BTreeMap<String, f64> {
    let prefix = format!("{metric}{{task=\"");
    let series =
        metrics_page.lines().filter_map(|line| line.strip_prefix(&prefix)?.split_once("\"} "));
    series.map(|(task, value)| (task.to_owned(), value.parse().unwrap())).collect()
}

#[test]
fn every_task_of_a_healthy_server_is_up_and_has_never_restarted() {
    let port = free_port();
    let _backend = Backend::start("127.0.0.2", port);
    let config = web_check(port, "") + &service("check = \"web\"", &["127.0.0.2"]);
    let standalone = TestServer::serve("", &config);
    let fleet = Fleet::<1>::serve(&config);

    for server in [&standalone, &fleet.nodes[0]] {
        server.run("reload");
        server.run(&format!("drain {WWW} 127.0.0.2"));

        let (_, page) = server.curl("/metrics", &[]);
        let up = by_task(&page, "windrose_task_up");
        let restarts = by_task(&page, "windrose_task_restarts_total");
        assert!(!up.is_empty(), "there is no task in:\n{page}");
        assert!(up.keys().eq(restarts.keys()), "{up:?} and {restarts:?}");
        assert!(up.values().all(|value| *value == 1.0), "{up:?}");
        assert!(restarts.values().all(|value| *value == 0.0), "{restarts:?}");
        assert_eq!(server.curl("/healthz", &[]).0, 200);
    }
}

/// Reloads a server, and returns the names of the zone files that were opened meanwhile.
fn zone_files_opened_by_reload(server: &TestServer) -> BTreeSet<String> {
    let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
    inotify.add_watch(server.dir.path(), AddWatchFlags::IN_OPEN).unwrap();
    server.run("reload");

    let mut opened = BTreeSet::new();
    loop {
        let events = match inotify.read_events() {
            Err(Errno::EAGAIN) => return opened,
            result => result.unwrap(),
        };
        let names = events.into_iter().filter_map(|event| event.name?.into_string().ok());
        opened.extend(names.filter(|name| name.ends_with(".zone")));
    }
}

/// Reloads until no zone file is opened. A server may rightly read a file again while it is so new
/// that its timestamps could hide another change.
fn wait_until_reloads_skip_the_zone_files(server: &TestServer) {
    wait_until("a reload opens no zone file", || zone_files_opened_by_reload(server).is_empty());
}

#[test]
fn a_reload_opens_only_the_zone_files_that_changed() {
    let zones = ["example.net", "example.org"];
    let sections =
        zones.map(|zone| format!("[[zone]]\nname = \"{zone}\"\nfile = \"{zone}.zone\"\n"));
    let mut server = TestServer::new("", &(sections.concat() + &service("ttl = 30", &ENDPOINTS)));
    for zone in zones {
        server.dir.write(&format!("{zone}.zone"), format!("{ZONE_HEAD}host A 192.0.2.7\n"));
    }
    server.start();

    wait_until_reloads_skip_the_zone_files(&server);
    assert_eq!(zone_files_opened_by_reload(&server), BTreeSet::new());

    server.dir.edit("example.net.zone", "192.0.2.7", "192.0.2.8");
    assert_eq!(Vec::from_iter(zone_files_opened_by_reload(&server)), ["example.net.zone"]);
    assert_eq!(server.dig("+short host.example.net"), "192.0.2.8");
    assert_eq!(server.dig("+short host.example.org"), "192.0.2.7");
}

#[test]
fn a_reload_notices_a_changed_include_file_policy_or_secret() {
    let cookies = "[cookies]\nsecret = { file = \"secrets/cookie\" }\n";
    let config = service("select = \"./mine.wasm\"", &ENDPOINTS) + cookies;
    let mut server = TestServer::new("$INCLUDE parts/outer", &config);
    server.dir.write("parts/outer", "$INCLUDE inner\n");
    server.dir.write("parts/inner", "host A 192.0.2.7\n");
    server.dir.write("mine.wasm", FIRST.build());
    server.dir.write("secrets/cookie", "1".repeat(32));
    server.start();
    wait_until_reloads_skip_the_zone_files(&server);

    // Each edit changes one file in place, and leaves its size as it was.
    assert_eq!(server.dig("+short host.example.com"), "192.0.2.7");
    server.dir.edit("parts/inner", "192.0.2.7", "192.0.2.8");
    server.run("reload");
    assert_eq!(server.dig("+short host.example.com"), "192.0.2.8");

    assert_eq!(server.answered_addresses(), [ENDPOINTS[0]]);
    server.dir.write("mine.wasm", SECOND.build());
    server.run("reload");
    assert_eq!(server.answered_addresses(), [ENDPOINTS[1]]);

    let reply = server.dig("+cookie=0102030405060708 example.com SOA");
    let (_, cookie) = reply.split_once("COOKIE: ").unwrap();
    let with_old_cookie = format!("+header-only +nobadcookie +cookie={}", &cookie[..48]);
    assert_contains!(server.dig(&with_old_cookie), "NOERROR");
    server.dir.write("secrets/cookie", "2".repeat(32));
    server.run("reload");
    assert_contains!(server.dig(&with_old_cookie), "BADCOOKIE");
}
