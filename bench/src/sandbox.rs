//! Measures what a policy can cost the rest of the server, in time and in memory.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use windrose_harness::wasm::{FIRST, Policy, branches};

use crate::generator::Generator;
use crate::report::{heading, median, quantile, target};
use crate::servers::{Program, Server, ServerConfig, Steering, WINDROSE};
use crate::workload::{NAME, SECOND_NAME, query, service};

/// The queries for the greedy service in each millisecond.
const QUERIES_PER_MS: u32 = 5;
const ROUNDS: usize = 5;
/// A round covers the first two backoffs after a fault, when faults are most frequent.
const ROUND: Duration = Duration::from_millis(3200);
const LOST_AFTER: Duration = Duration::from_millis(500);
const FAULTS: &str = "windrose_policy_faults_total";

const GROW: &str = "(drop (memory.grow (i32.const 0)))";
/// Stores to a new page in each iteration, which misses the caches.
const STRIDE: &str =
    "(i32.store (i32.add (i32.const 65536) (i32.shl (local.get 0) (i32.const 12))) (i32.const 1))";
/// Makes the memory 31 MiB, which is nearly all that an instance may have.
const ENLARGE: &str = "(drop (memory.grow (i32.sub (i32.const 496) (memory.size))))";

/// What happened while both services were queried.
struct Round {
    /// The main service's answers per second.
    rate: f64,
    lost: u64,
    faults: f64,
}

/// Returns the body of a function that runs `body` this many times.
fn repeat(count: u32, body: &str) -> String {
    format!(
        "(local.set 0 (i32.const {count}))
         (loop {body} (br_if 0 (local.tee 0 (i32.sub (local.get 0) (i32.const 1)))))"
    )
}

/// Queries the second service at an even rate, and returns how many queries got no reply. It sleeps
/// in between, to leave the CPU to the generator.
fn query_second_service(server: SocketAddr) -> u64 {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    socket.connect(server).unwrap();
    socket.set_nonblocking(true).unwrap();
    setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
    let message = query(SECOND_NAME, &mut fastrand::Rng::with_seed(1));

    let started = Instant::now();
    let mut sent = 0;
    let mut answered = 0;
    while started.elapsed() < ROUND || (answered < sent && started.elapsed() < ROUND + LOST_AFTER) {
        while sent < started.elapsed().min(ROUND).as_millis() as u32 * QUERIES_PER_MS {
            socket.send(&message).unwrap();
            sent += 1;
        }
        std::thread::sleep(Duration::from_millis(1));
        while socket.recv(&mut [0; 512]).is_ok() {
            answered += 1;
        }
    }
    (sent - answered).into()
}

/// Gives the second service a policy that runs `work` for each query, and queries both services.
fn run_round(server: &Server, work: &str) -> Round {
    // The number makes it a new module, which has no faults yet.
    let select = &format!("(drop (i32.const {})) {work} (i32.const 0)", fastrand::i32(..));
    server.directory.write("greedy.wasm", Policy { start: ENLARGE, select, ..FIRST }.build());
    server.command(&["policy", "load", SECOND_NAME, "greedy.wasm"]);

    let faults_before = server.metric(FAULTS);
    let address = server.address;
    let second = std::thread::spawn(move || query_second_service(address));
    let stats = Generator::new(address).saturate(|elapsed| elapsed > ROUND);
    let lost = stats.lost() + second.join().unwrap();
    Round { rate: stats.rate(), lost, faults: server.metric(FAULTS) - faults_before }
}

/// Finds the most calls of `memory.grow` that a policy can make in each query without a fault.
fn most_calls_without_a_fault(server: &Server) -> u32 {
    let mut allowed = 1;
    let mut refused = 8192;
    while refused - allowed > allowed / 20 + 1 {
        let calls = (allowed + refused) / 2;
        if run_round(server, &repeat(calls, GROW)).faults == 0.0 {
            allowed = calls;
        } else {
            refused = calls;
        }
    }
    allowed
}

/// Measures one service's rate while a second gets 5,000 queries a second, and is slow in each.
pub fn greedy_policy() {
    let server = Program::Windrose.start(ServerConfig {
        steering: Steering::Weighted,
        sections: &service(SECOND_NAME, 8, "ttl = 30"),
        ..ServerConfig::default()
    });

    let calls = most_calls_without_a_fault(&server);
    let policies = [
        (format!("All of its budget: `memory.grow(0)` {calls} times"), repeat(calls, GROW)),
        ("Nearly all of its fuel, in a loop".into(), repeat(36_000, "")),
        ("`memory.grow(0)` 24,000 times".into(), repeat(24_000, GROW)),
        ("A store to each of 7,000 pages".into(), repeat(7_000, STRIDE)),
    ];

    let columns = [
        "The other policy uses",
        "Beside a quick one",
        "Beside it",
        "Ratio (range)",
        "Faults",
        "Lost",
    ];
    heading("A service's answers per second, beside 5,000 queries for another", &columns);
    let mut worst_ratio = f64::MAX;
    let mut all_lost = 0;
    for (label, work) in policies {
        let round = |_| [run_round(&server, ""), run_round(&server, &work)];
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();

        let [quick, greedy] = [0, 1].map(|side| median(&rounds, |pair| pair[side].rate) / 1000.0);
        let ratios = || rounds.iter().map(|[quick, greedy]| greedy.rate / quick.rate);
        let [lowest, ratio, highest] = [0.0, 0.5, 1.0].map(|fraction| quantile(ratios(), fraction));
        let faults: f64 = rounds.iter().flatten().map(|round| round.faults).sum();
        let lost: u64 = rounds.iter().flatten().map(|round| round.lost).sum();
        println!(
            "| {label} | {quick:.0} k | {greedy:.0} k | {ratio:.2} ({lowest:.2}–{highest:.2}) | {faults} | {lost} |"
        );
        worst_ratio = worst_ratio.min(ratio);
        all_lost += lost;
    }

    println!();
    target("rate beside the worst policy ÷ beside a quick one", worst_ratio, 0.8..);
    target("queries lost", all_lost as f64, ..=0.0);
}

/// Returns modules within the limit of 8 MiB that are costly in different ways.
fn costly_modules() -> Vec<(&'static str, Vec<u8>)> {
    let with = |field: &str, count| FIRST.build_with(&field.repeat(count));
    let data = format!("(data (i32.const 4096) \"{}\")", "x".repeat(80));
    let locals = format!("(func (local {}))", "v128 ".repeat(50_000));
    let elements = format!("(elem func {})", "$count ".repeat(2_000_000));
    let touch = |pages| format!("{ENLARGE} {}", repeat(pages, STRIDE));
    let filling = |start_pages, fields: &str| {
        let start = &format!("(local i32) {}", touch(start_pages));
        Policy { start, configure: &touch(7_900), ..FIRST }.build_with(fields)
    };

    vec![
        ("One huge function", with(&branches(500_000), 1)),
        ("2,000 functions of 900 bytes", with(&branches(60), 2_000)),
        ("8,000 functions of 900 bytes", with(&branches(60), 8_000)),
        ("900,000 empty functions", with("(func)", 900_000)),
        ("2,000 functions with 50,000 locals", with(&locals, 2_000)),
        ("900,000 globals", with("(global (mut i64) (i64.const 1))", 900_000)),
        ("90,000 data segments", with(&data, 90_000)),
        ("2,000,000 table elements", with(&elements, 1)),
        ("Components nested to make 2³⁰ instances", nested_components(30)),
        ("Fills its memory when it starts", filling(7_900, "")),
        ("Fills 18 MB when it starts, and then the rest", filling(4_400, "")),
        ("8 MB of data, fills 14 MB, and then the rest", {
            filling(3_400, &format!("(data \"{}\")", "x".repeat(8_000_000)))
        }),
    ]
}

/// Returns a component in which each level instantiates the one inside it twice.
fn nested_components(depth: usize) -> Vec<u8> {
    let innermost = "(component (core module (memory 1)) (core instance (instantiate 0)))";
    let wrap = |inner: String, _| {
        format!("(component {inner} (instance (instantiate 0)) (instance (instantiate 0)))")
    };
    wat::parse_str((0..depth).fold(innermost.into(), wrap)).unwrap()
}

/// Measures the memory that loading and querying each costly module adds to a new server.
pub fn costly_module() {
    let columns = ["Module", "File", "Outcome", "After", "Added to the server's peak"];
    heading("Costly modules", &columns);
    let mut most_added: f64 = 0.0;
    for (label, wasm) in costly_modules() {
        let server = Program::Windrose.start(ServerConfig {
            steering: Steering::Weighted,
            files: &[("costly.wasm", &wasm)],
            ..ServerConfig::default()
        });
        let before = server.process.peak_memory();

        let started = Instant::now();
        let mut load = Command::new(WINDROSE);
        load.args(["policy", "load", NAME, "costly.wasm"]).current_dir(server.directory.path());
        let output = load.output().unwrap();
        let seconds = started.elapsed().as_secs_f64();
        let stats = Generator::new(server.address).pace(1000.0, Duration::from_secs(1));
        assert_eq!(stats.lost(), 0);

        let error = String::from_utf8_lossy(&output.stderr);
        let cause = error.split_once("costly.wasm: ").and_then(|(_, rest)| rest.split(';').next());
        let outcome = if output.status.success() { "Loaded" } else { cause.expect(&error) };
        // The children have ended, so this is the peak of the server itself.
        let added = server.process.peak_memory() - before;
        let megabytes = wasm.len() as f64 / 1e6;
        println!("| {label} | {megabytes:.1} MB | {outcome} | {seconds:.1} s | {added:.0} MB |");
        most_added = most_added.max(added);
    }

    println!();
    target("MB that the worst module adds", most_added, ..200.0);
}
