//! Answers a second and latency, beside other servers.

use std::net::Ipv4Addr;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::TestQuery;

use crate::generator::{Asking, Generator};
use crate::report::{heading, median, quantile, target};
use crate::rig::Network;
use crate::servers::{Content, Program, Steering};
use crate::workload::{NAME, endpoints, service};

/// Many short rounds, so that the servers of one round meet the machine in much the same state.
const ROUNDS: usize = 15;
const WARM_UP: Duration = Duration::from_millis(200);
const FULL_LOAD: Duration = Duration::from_millis(1500);
const HALF_LOAD: Duration = Duration::from_millis(500);

struct Round {
    rate: f64,
    /// The share of CPU 0 that the server used.
    busy: f64,
    /// The share of its time that the generator spent waiting for the server.
    waiting: f64,
    /// At full load and at half.
    lost: [u64; 2],
    p50: f64,
    p99: f64,
}

pub fn steered() {
    let programs = [
        Program::Windrose,
        Program::WindroseOnThreads,
        Program::Gdnsd,
        Program::Knot,
        Program::PowerDns,
    ];
    let ratios = compare(
        "An 8-way weighted name",
        &programs,
        Content { steering: Steering::Weighted, ..Content::default() },
    );
    target("Windrose ÷ gdnsd", ratios[2], 1.0..);
    target("Windrose ÷ Knot", ratios[3], 1.25..);
    target("Windrose ÷ PowerDNS Lua", ratios[4], 5.0..);
}

pub fn signed() {
    let content =
        Content { steering: Steering::Weighted, asking: Asking::Signatures, ..Content::default() };
    compare(
        "The weighted name, signed online",
        &[Program::Windrose, Program::Knot, Program::PowerDns],
        content,
    );
}

/// Loopback is exempt, so the queries come from another address of a namespace.
pub fn limited() {
    let network = Network::new();
    let host = network.add([10, 9, 0, 1].into()).expect("root");
    let content =
        Content { steering: Steering::Weighted, source: Some(host.address), ..Content::default() };
    let programs = [Program::WindroseLimiting, Program::WindroseUnlimited, Program::Gdnsd];
    host.run(|| drop(compare("From a namespace, under the rate limit", &programs, content)));
}

/// The queries have no subnet, as no other is reflected. gdnsd has no such policy, and steers by weight.
pub fn reflecting() {
    let programs = [
        Program::WindroseReflecting,
        Program::WindroseMeasuring,
        Program::Windrose,
        Program::Gdnsd,
    ];
    let content =
        Content { steering: Steering::Weighted, asking: Asking::Plain, ..Content::default() };
    let ratios = compare("The fastest of eight sites, with reflection", &programs, content);
    target("with reflection ÷ without", ratios[1], 0.97..);
    target("with reflection ÷ gdnsd", ratios[3], 0.9..);
}

pub fn node() {
    let programs = [Program::WindroseInFleet, Program::Windrose];
    let ratios = compare(
        "A fleet's node",
        &programs,
        Content { steering: Steering::Weighted, ..Content::default() },
    );
    target("in a fleet ÷ alone", ratios[1], 0.95..);
    let services = &service(NAME, 8, "persist = { idle = 600 }");
    let ratios = compare(
        "The same with `persist`, and every query from a new group",
        &programs,
        Content { services, ..Content::default() },
    );
    target("in a fleet ÷ alone", ratios[1], 0.95..);
}

pub fn recording() {
    let programs = [
        Program::WindroseLogging,
        Program::Windrose,
        Program::WindroseWithDnstap,
        Program::WindroseForgetting,
    ];
    let content = Content { steering: Steering::Weighted, ..Content::default() };
    let ratios = compare("History and logs", &programs, content);
    target("with history and the query log ÷ without", ratios[3], 0.97..);
}

pub fn nearest() {
    let (programs, content) = (
        [Program::Windrose, Program::Gdnsd],
        Content { steering: Steering::Nearest, ..Content::default() },
    );
    let (servers, mut random) = (programs.map(|it| it.start(content)), fastrand::Rng::with_seed(2));
    let agrees = |_: &u32| {
        let question = TestQuery::new(NAME, RecordType::A)
            .ecs(Ipv4Addr::from_bits(random.u32(..) << 8).into(), 24);
        let [ours, theirs] =
            servers.each_ref().map(|it| question.exchange(it.address).answers.remove(0).data);
        ours == theirs
    };
    let agreed = (0..10_000).filter(agrees).count();
    assert!(agreed > 9900, "they agree on only {agreed} of 10,000 clients");
    let starts = servers
        .map(|it| format!("{:.1} s, {:.0} MB", it.ready_after.as_secs_f64(), it.process.memory()));
    let ratios = compare("The nearest of eight sites", &programs, content);
    println!("- the same site for {agreed} of 10,000 clients; ready after, and memory: {starts:?}");
    target("Windrose ÷ gdnsd", ratios[1], 0.95..);
}

pub fn fixed() {
    let content = Content { records: "www 30 A 192.0.2.1\n", ..Content::default() };
    let ratios =
        compare("A static name", &[Program::Windrose, Program::Nsd, Program::Knot], content);
    target("Windrose ÷ NSD", ratios[1], 0.95..);
}

/// Returns the first program's rate over each one's: the median of the ratios within a round.
pub fn compare(title: &str, programs: &[Program], content: Content) -> Vec<f64> {
    let round = |_| programs.iter().map(|&program| measure(program, content)).collect();
    let rounds: Vec<Vec<Round>> = (0..ROUNDS).map(round).collect();
    let columns = [
        "Server",
        "Answers a second (range)",
        "Windrose ÷ it",
        "Server busy",
        "Generator waiting",
        "Lost at full, half load",
        "p50 µs",
        "p99 µs",
    ];
    heading(title, &columns);
    let row = |(index, program): (usize, &Program)| {
        let of = |figure: fn(&Round) -> f64| median(&rounds, |round| figure(&round[index]));
        let [low, rate, high] =
            [0.0, 0.5, 1.0].map(|at| quantile(rounds.iter().map(|it| it[index].rate / 1e3), at));
        let ratio = median(&rounds, |round| round[0].rate / round[index].rate);
        let (busy, waiting) = (100.0 * of(|it| it.busy), 100.0 * of(|it| it.waiting));
        let (p50, p99) = (of(|it| it.p50), of(|it| it.p99));
        let [full, half] = [0, 1].map(|at| rounds.iter().map(|it| it[index].lost[at]).sum::<u64>());
        let label = program.label();
        println!(
            "| {label} | {rate:.0} k ({low:.0}–{high:.0}) | {ratio:.2} | {busy:.0}% | {waiting:.0}% | {full}, {half} | {p50:.0} | {p99:.0} |"
        );
        assert!(busy > 90.0 && waiting > 10.0, "{label} was not the busy side, so the run is void");
        ratio
    };
    let ratios = programs.iter().enumerate().map(row).collect();
    println!();
    ratios
}

fn measure(program: Program, content: Content) -> Round {
    let server = program.start(content);
    let source = content.source.unwrap_or(Ipv4Addr::LOCALHOST);
    let generator = || Generator::from(source, server.address).asking(content.asking);
    if content.upstream.is_some() {
        for name in (0..1000).map(|it| format!("{it:03}.example.com")) {
            TestQuery { flags: 0x0100, ..TestQuery::new(&name, RecordType::A) }
                .exchange(server.address);
        }
    }
    generator().saturate(|elapsed| elapsed > WARM_UP);
    let before = server.process.cpu_time();
    let full = generator().saturate(|elapsed| elapsed > FULL_LOAD);
    let busy = (server.process.cpu_time() - before).div_duration_f64(full.elapsed);
    if program == Program::WindroseReflecting {
        let share = full.reflected as f64 / full.answered as f64;
        assert!((0.0008..0.0012).contains(&share), "{share} of the queries were reflected");
    } else if content.steering == Steering::Weighted && program != Program::WindroseMeasuring {
        let total: usize = endpoints(8).map(|(_, weight)| weight).sum();
        for ((address, weight), answers) in endpoints(8).zip(full.spread) {
            let (share, expected) =
                (answers as f64 / full.answered as f64, weight as f64 / total as f64);
            assert!(
                (share - expected).abs() < 0.015,
                "{} gave {address} a share of {share}",
                program.label()
            );
        }
    }
    let half = generator().pace(full.rate() / 2.0, HALF_LOAD);
    let [p50, p99] = [0.5, 0.99].map(|share| quantile(half.latencies.iter().copied(), share));
    let waiting = full.waiting.div_duration_f64(full.elapsed);
    Round { rate: full.rate(), busy, waiting, lost: [full.lost(), half.lost()], p50, p99 }
}
