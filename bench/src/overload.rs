//! Measures failover, drains and the start of a server that has far more checks than it can run.

use std::net::TcpListener;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType::A;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use windrose_harness::{TestDir, TestQuery, exchange, free_port};

use crate::checks::{checked_services, start_nginx};
use crate::generator::pin;
use crate::report::{heading, median, quantile, target};
use crate::rig::{Backend, TestServer, WWW, addresses, named_service, service};

const CHECKS: usize = 20_000;
const ROUNDS: usize = 5;
/// The server runs for a share of each of these periods, as under a container's CPU quota.
const QUOTA_PERIOD: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// It is longer than a stop under the quota.
const QUERY_TIMEOUT: Duration = Duration::from_millis(200);
const GIVE_UP: Duration = Duration::from_secs(60);

const PRIMARY: &str = "127.0.0.11";
const STANDBY: &str = "127.0.0.12";

/// Times failovers and drains with a whole core, and with a quarter of one.
pub fn failover() {
    let directory = TestDir::default();
    let nginx_port = free_port();
    let _nginx = start_nginx(&directory, nginx_port);

    let port = free_port();
    let _standby = Backend::start(STANDBY, port);
    let sections = checked_services("http", nginx_port, CHECKS)
        + &watched_service(port)
        + &named_service(
            "drained.example.com",
            "select = \"failover\"",
            &["192.0.2.1", "192.0.2.2"],
        );
    let mut server = TestServer::new("", &sections);
    server.edit("threads = 2", "threads = 1");
    on_cpu_0(|| server.start());
    let pid = Pid::from_raw(server.process().id() as i32);

    let columns = [
        "Share of a core",
        "Failover, median",
        "Worst",
        "Drain, median",
        "Worst",
        "Checks late by",
    ];
    heading("20,000 HTTP checks at an interval of 5 s", &columns);
    let [whole, quarter] = [1.0, 0.25].map(|share| {
        let rounds = with_cpu_share(pid, share, || {
            sleep(Duration::from_secs(10));
            [(); ROUNDS].map(|()| [time_failover(&server, port), time_drain(&server)])
        });
        let [failover, drain] = [0, 1].map(|index| {
            [0.5, 1.0].map(|fraction| quantile(rounds.iter().map(|round| round[index]), fraction))
        });
        let lateness = server.metric("windrose_check_lateness_seconds");
        println!(
            "| {share} | {:.2} s | {:.2} s | {:.2} s | {:.2} s | {lateness:.1} s |",
            failover[0], failover[1], drain[0], drain[1]
        );
        [failover, drain]
    });

    println!("\n- failover with a quarter ÷ with a whole core: {:.2}", quarter[0][0] / whole[0][0]);
    target("the slowest failover with a quarter of a core, in seconds", quarter[0][1], ..2.0);
    target("the slowest drain with a quarter of a core, in seconds", quarter[1][1], ..2.0);
    let wrongly_down = server
        .log()
        .lines()
        .filter(|line| line.contains("is down") && line.contains("127.1."))
        .count();
    target("healthy endpoints that were taken down", wrongly_down as f64, ..1.0);
}

/// Times the first answers of a server whose endpoints nearly all hang, beside one without checks.
pub fn start() {
    let black_hole = TcpListener::bind("0.0.0.0:0").unwrap();
    let port = free_port();
    let _backends = [PRIMARY, STANDBY].map(|address| Backend::start(address, port));
    let checked = checked_services("http", black_hole.local_addr().unwrap().port(), CHECKS)
        + &watched_service(port);
    let unchecked = checked.replace("check = \"web\"\n", "");

    heading(
        "The first answers, with 20,000 endpoints that hang",
        &["Start", "A static name", "A healthy service"],
    );
    let cases = [
        ("Without their checks", &unchecked, false),
        ("The first", &checked, false),
        ("A later one", &checked, true),
    ];
    let static_times = cases.map(|(label, sections, has_state)| {
        let mut server = TestServer::new("static A 192.0.2.9", sections);
        server.edit("threads = 2", "threads = 1");
        if has_state {
            server.start();
            sleep(Duration::from_secs(30));
            server.stop();
        }

        let rounds = [(); ROUNDS].map(|()| {
            if !has_state {
                let _ = std::fs::remove_file(server.dir.path().join("state/health.msgpack"));
            }
            let started = Instant::now();
            on_cpu_0(|| server.spawn(false));
            let times = [("static.example.com", "192.0.2.9"), (WWW, PRIMARY)]
                .map(|(name, address)| seconds_until_answer(&server, name, address, started));
            server.kill();
            // Its sockets outlive it for a moment, and would take the next round's first query.
            sleep(Duration::from_secs(1));
            times
        });
        let [static_name, service] = [0, 1].map(|index| median(&rounds, |round| round[index]));
        println!("| {label} | {static_name:.2} s | {service:.2} s |");
        static_name
    });
    println!(
        "\n- a static name at the first start ÷ without the checks: {:.2}",
        static_times[1] / static_times[0]
    );
}

/// Returns www, which fails over from the primary to the standby at the first failed check.
fn watched_service(port: u16) -> String {
    format!("[check.fast]\ntype = \"tcp\"\nport = {port}\ninterval = \"1s\"\nrise = 1\nfall = 1\n")
        + &service("check = \"fast\"\nselect = \"failover\"", &[PRIMARY, STANDBY])
}

fn on_cpu_0(start: impl FnOnce()) {
    pin(&[0]);
    start();
    pin(&[1]);
}

/// Runs `work` while a process is stopped for all but this share of the time.
fn with_cpu_share<T>(pid: Pid, share: f64, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(share == 1.0);
    scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                kill(pid, Signal::SIGSTOP).unwrap();
                sleep(QUOTA_PERIOD.mul_f64(1.0 - share));
                kill(pid, Signal::SIGCONT).unwrap();
                sleep(QUOTA_PERIOD.mul_f64(share));
            }
        });
        let result = work();
        is_done.store(true, Relaxed);
        result
    })
}

/// The primary dies just after a check has passed, which is the worst moment.
fn time_failover(server: &TestServer, port: u16) -> f64 {
    let primary = Backend::start(PRIMARY, port);
    seconds_until_answer(server, WWW, PRIMARY, Instant::now());
    drop(primary);
    seconds_until_answer(server, WWW, STANDBY, Instant::now())
}

/// The time is from starting the command until it has ended and the answer has changed.
fn time_drain(server: &TestServer) -> f64 {
    let started = Instant::now();
    server.run("drain drained.example.com 192.0.2.1");
    let seconds = seconds_until_answer(server, "drained.example.com", "192.0.2.2", started);
    server.run("undrain drained.example.com 192.0.2.1");
    seconds
}

/// Queries a name until it has this address, or for a minute, and returns the time since `started`.
fn seconds_until_answer(server: &TestServer, name: &str, address: &str, started: Instant) -> f64 {
    let query = TestQuery::new(name, A).bytes();
    while started.elapsed() < GIVE_UP {
        let reply = exchange(server.dns, &query, QUERY_TIMEOUT);
        if reply.is_some_and(|bytes| addresses(&Message::from_vec(&bytes).unwrap()) == [address]) {
            break;
        }
        sleep(POLL_INTERVAL);
    }
    started.elapsed().as_secs_f64()
}
