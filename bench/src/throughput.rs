//! Measures answers per second and latency, and compares them with those of other name servers.

use std::net::Ipv4Addr;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::TestQuery;

use crate::generator::{Generator, QueryKind, RunStats};
use crate::report::{heading, median, quantile, target};
use crate::rig::Network;
use crate::servers::{Program, ServerConfig, Steering};
use crate::workload::{NAME, endpoints, service};

/// There are many short rounds, so that the servers of one round run under similar conditions.
const ROUNDS: usize = 15;
const WARM_UP: Duration = Duration::from_millis(200);
const FULL_LOAD: Duration = Duration::from_millis(1500);
const HALF_LOAD: Duration = Duration::from_millis(500);

/// The results of one server in one round.
struct Measurement {
    /// The answers per second at full load.
    rate: f64,
    /// The fraction of CPU 0 that the server used.
    busy: f64,
    /// The fraction of its time that the generator spent waiting for the server.
    waiting: f64,
    lost_at_full_load: u64,
    lost_at_half_load: u64,
    /// The median latency at half load, in microseconds.
    p50: f64,
    /// The 99th percentile of that latency.
    p99: f64,
}

fn weighted() -> ServerConfig<'static> {
    ServerConfig { steering: Steering::Weighted, ..ServerConfig::default() }
}

/// Compares the servers on a name with eight weighted addresses.
pub fn steered() {
    let programs = [
        Program::Windrose,
        Program::WindroseOnThreads,
        Program::Gdnsd,
        Program::Knot,
        Program::PowerDns,
    ];

    let ratios = compare("An 8-way weighted name", &programs, weighted());
    target("Windrose ÷ gdnsd", ratios[2], 1.0..);
    target("Windrose ÷ Knot", ratios[3], 1.25..);
    target("Windrose ÷ PowerDNS Lua", ratios[4], 5.0..);
}

/// Compares this build with those in `WINDROSE_OTHER_BUILDS`, a list of absolute paths like `PATH`.
pub fn other_builds() {
    let Ok(paths) = std::env::var("WINDROSE_OTHER_BUILDS") else {
        return println!("\nSkipped comparing builds, because WINDROSE_OTHER_BUILDS is not set.");
    };
    let others = paths.leak().split(':').map(Program::OtherBuild);
    let programs: Vec<_> = [Program::Windrose].into_iter().chain(others).collect();

    let nearest = ServerConfig { steering: Steering::Nearest, ..ServerConfig::default() };
    let cases = [
        ("The weighted name, by build", weighted()),
        ("The nearest of eight sites, by build", nearest),
    ];
    for (title, config) in cases {
        let ratios = compare(title, &programs, config);
        for (program, ratio) in programs.iter().zip(ratios).skip(1) {
            target(&format!("this build ÷ {}", program.label()), ratio, 0.97..);
        }
    }
}

/// Compares the servers on the weighted name with online signing.
pub fn signed() {
    let programs = [Program::Windrose, Program::Knot, Program::PowerDns];
    let config = ServerConfig { query_kind: QueryKind::Dnssec, ..weighted() };
    compare("The weighted name, signed online", &programs, config);
}

/// Measures the cost of RRL. Loopback is exempt from it, so the queries come from another address,
/// inside a network namespace.
pub fn rate_limited() {
    let network = Network::new();
    let host = network.add([10, 9, 0, 1].into()).expect("a network namespace needs root");

    let programs = [Program::WindroseWithRrl, Program::WindroseWithoutRrl, Program::Gdnsd];
    let config = ServerConfig { source: Some(host.address), ..weighted() };
    host.run(|| compare("From a namespace, under the rate limit", &programs, config));
}

/// Measures the cost of `fastest` and of reflection. The queries have no ECS, because queries with
/// ECS are never reflected. gdnsd has no such policy, and steers by weight.
pub fn with_reflection() {
    let programs = [
        Program::WindroseWithReflection,
        Program::WindroseWithoutReflection,
        Program::Windrose,
        Program::Gdnsd,
    ];
    let config = ServerConfig { query_kind: QueryKind::WithoutEcs, ..weighted() };

    let ratios = compare("The fastest of eight sites, with reflection", &programs, config);
    target("with reflection ÷ without", ratios[1], 0.97..);
    target("with reflection ÷ gdnsd", ratios[3], 0.9..);
}

/// Compares a fleet node with a standalone server.
pub fn fleet_node() {
    let programs = [Program::WindroseInFleet, Program::Windrose];
    let ratios = compare("A fleet node", &programs, weighted());
    target("in a fleet ÷ standalone", ratios[1], 0.95..);

    let sections = &service(NAME, 8, "persist = { idle = 600 }");
    let ratios = compare(
        "The same with `persist`, and every query from a new group",
        &programs,
        ServerConfig { sections, ..ServerConfig::default() },
    );
    target("in a fleet ÷ standalone", ratios[1], 0.95..);
}

/// Measures the cost of the history, the query log and dnstap.
pub fn with_history_and_logs() {
    let programs = [
        Program::WindroseWithQueryLog,
        Program::Windrose,
        Program::WindroseWithDnstap,
        Program::WindroseWithoutHistory,
    ];

    let ratios = compare("History and logs", &programs, weighted());
    target("with history and the query log ÷ without", ratios[3], 0.97..);
}

/// Compares `nearest` with gdnsd's `geoip`, after checking that both choose the same sites.
pub fn nearest() {
    let programs = [Program::Windrose, Program::Gdnsd];
    let config = ServerConfig { steering: Steering::Nearest, ..ServerConfig::default() };

    let servers = programs.map(|program| program.start(config));
    let mut random = fastrand::Rng::with_seed(2);
    let agree_on_random_client = |_: &u32| {
        let subnet = Ipv4Addr::from_bits(random.u32(..) << 8);
        let query = TestQuery::new(NAME, RecordType::A).ecs(subnet.into(), 24);
        let [windrose, gdnsd] =
            servers.each_ref().map(|server| query.exchange(server.address).answers.remove(0).data);
        windrose == gdnsd
    };
    let agreed = (0..10_000).filter(agree_on_random_client).count();
    assert!(agreed > 9900, "the servers agree on only {agreed} of 10,000 clients");

    // This also stops the two servers.
    let starts = servers.map(|server| {
        format!("{:.1} s, {:.0} MB", server.ready_after.as_secs_f64(), server.process.memory())
    });

    let ratios = compare("The nearest of eight sites", &programs, config);
    println!("- the same site for {agreed} of 10,000 clients; ready after, and memory: {starts:?}");
    target("Windrose ÷ gdnsd", ratios[1], 0.95..);
}

/// Compares the servers on a name with one A record.
pub fn static_record() {
    let programs = [Program::Windrose, Program::Nsd, Program::Knot];
    let config = ServerConfig { records: "www 30 A 192.0.2.1\n", ..ServerConfig::default() };

    let ratios = compare("A static name", &programs, config);
    target("Windrose ÷ NSD", ratios[1], 0.95..);
}

/// Measures the programs in turn, and prints a table of the results.
///
/// Returns the first program's rate divided by each program's rate. Each of these is the median of
/// the ratios within a round.
pub fn compare(title: &str, programs: &[Program], config: ServerConfig) -> Vec<f64> {
    let round = |_| programs.iter().map(|&program| measure(program, config)).collect();
    let rounds: Vec<Vec<Measurement>> = (0..ROUNDS).map(round).collect();

    let columns = [
        "Server",
        "Answers per second (range)",
        "Windrose ÷ this",
        "Server busy",
        "Generator waiting",
        "Lost at full, half load",
        "p50 µs",
        "p99 µs",
    ];
    heading(title, &columns);

    let mut ratios = Vec::new();
    for (index, &program) in programs.iter().enumerate() {
        let ratio = median(&rounds, |round| round[0].rate / round[index].rate);
        let results: Vec<_> = rounds.iter().map(|round| &round[index]).collect();
        print_row(program, &results, ratio);
        ratios.push(ratio);
    }
    println!();
    ratios
}

/// Prints one program's results. Panics if the server was not the bottleneck.
fn print_row(program: Program, results: &[&Measurement], ratio: f64) {
    let label = program.label();
    let [low, rate, high] = [0.0, 0.5, 1.0]
        .map(|fraction| quantile(results.iter().map(|result| result.rate / 1e3), fraction));
    let busy = 100.0 * median(results, |result| result.busy);
    let waiting = 100.0 * median(results, |result| result.waiting);
    let lost_at_full: u64 = results.iter().map(|result| result.lost_at_full_load).sum();
    let lost_at_half: u64 = results.iter().map(|result| result.lost_at_half_load).sum();
    let p50 = median(results, |result| result.p50);
    let p99 = median(results, |result| result.p99);

    println!(
        "| {label} | {rate:.0} k ({low:.0}–{high:.0}) | {ratio:.2} | {busy:.0}% | {waiting:.0}% | {lost_at_full}, {lost_at_half} | {p50:.0} | {p99:.0} |"
    );
    assert!(busy > 90.0 && waiting > 10.0, "{label} was not the bottleneck, so the run is invalid");
}

/// Starts the program, and runs it at full load and then at half of the rate that it reached.
fn measure(program: Program, config: ServerConfig) -> Measurement {
    let server = program.start(config);
    let source = config.source.unwrap_or(Ipv4Addr::LOCALHOST);
    let generator =
        || Generator::with_source(source, server.address).with_query_kind(config.query_kind);

    if config.upstream.is_some() {
        // Fill the cache with the names that the generator queries.
        for number in 0..1000 {
            let name = format!("{number:03}.example.com");
            TestQuery { flags: 0x0100, ..TestQuery::new(&name, RecordType::A) }
                .exchange(server.address);
        }
    }
    generator().saturate(|elapsed| elapsed > WARM_UP);

    let cpu_before = server.process.cpu_time();
    let full = generator().saturate(|elapsed| elapsed > FULL_LOAD);
    let busy = (server.process.cpu_time() - cpu_before).div_duration_f64(full.elapsed);

    if program == Program::WindroseWithReflection {
        let share = full.reflected as f64 / full.answered as f64;
        assert!((0.0008..0.0012).contains(&share), "{share} of the queries were reflected");
    } else if config.steering == Steering::Weighted && program != Program::WindroseWithoutReflection
    {
        assert_shares_match_weights(program, &full);
    }

    let half = generator().pace(full.rate() / 2.0, HALF_LOAD);
    Measurement {
        rate: full.rate(),
        busy,
        waiting: full.waiting.div_duration_f64(full.elapsed),
        lost_at_full_load: full.lost(),
        lost_at_half_load: half.lost(),
        p50: quantile(half.latencies.iter().copied(), 0.5),
        p99: quantile(half.latencies.iter().copied(), 0.99),
    }
}

fn assert_shares_match_weights(program: Program, stats: &RunStats) {
    let total_weight: usize = endpoints(8).map(|(_, weight)| weight).sum();
    for ((address, weight), answers) in endpoints(8).zip(stats.answers_by_endpoint) {
        let share = answers as f64 / stats.answered as f64;
        let expected = weight as f64 / total_weight as f64;
        assert!(
            (share - expected).abs() < 0.015,
            "{} gave {address} a share of {share}",
            program.label()
        );
    }
}
