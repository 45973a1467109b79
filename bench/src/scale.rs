//! Measures start-up time and memory with large configurations and zones.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::TestQuery;

use crate::report::{heading, median, target};
use crate::servers::{Program, Server, ServerConfig, Steering};
use crate::workload::service;

const ROUNDS: usize = 3;
const SERVICES: usize = 10_000;

/// A server's start-up time in seconds, and its current and peak memory in MB.
struct Footprint {
    ready_after: f64,
    memory: f64,
    peak: f64,
}

impl Footprint {
    fn of(server: &Server) -> Self {
        Self {
            ready_after: server.ready_after.as_secs_f64(),
            memory: server.process.memory(),
            peak: server.process.peak_memory(),
        }
    }

    /// Returns the median of each field.
    fn median(rounds: &[Self]) -> Self {
        Self {
            ready_after: median(rounds, |round| round.ready_after),
            memory: median(rounds, |round| round.memory),
            peak: median(rounds, |round| round.peak),
        }
    }
}

fn assert_one_answer(server: &Server, name: &str) {
    let reply = TestQuery::new(name, RecordType::A).exchange(server.address);
    assert_eq!(reply.answers.len(), 1);
}

/// Measures a server with 10,000 services, before and after ten reloads.
pub fn services() {
    // The main service is the remaining one.
    let names: Vec<_> = (1..SERVICES).map(|number| format!("s{number}.example.com")).collect();
    let sections: String = names.iter().map(|name| service(name, 8, "ttl = 30")).collect();

    let mut before_reloads = Vec::new();
    let mut after_reloads = Vec::new();
    for _ in 0..ROUNDS {
        let server = Program::Windrose.start(ServerConfig {
            steering: Steering::Weighted,
            sections: &sections,
            ..ServerConfig::default()
        });

        // A policy allocates its memory for a service at that service's first query.
        for name in &names {
            assert_one_answer(&server, name);
        }
        before_reloads.push(Footprint::of(&server));

        // Each reload changes every service, so that it can keep none.
        let config = server.directory.read("windrose.toml");
        for ttl in 31..41 {
            server
                .directory
                .write("windrose.toml", config.replace("ttl = 30", &format!("ttl = {ttl}")));
            server.command(&["reload"]);
        }
        // The old state is freed a moment after each reload.
        std::thread::sleep(Duration::from_secs(1));
        after_reloads.push(Footprint::of(&server));
    }
    let before = Footprint::median(&before_reloads);
    let after = Footprint::median(&after_reloads);

    let columns = [
        "Ready after",
        "Memory, every service queried",
        "Peak",
        "After ten reloads",
        "Peak during them",
    ];
    heading("10,000 services of 8 endpoints", &columns);
    println!(
        "| {:.2} s | {:.0} MB | {:.0} MB | {:.0} MB | {:.0} MB |\n",
        before.ready_after, before.memory, before.peak, after.memory, after.peak
    );
    target("seconds until ready", before.ready_after, ..=3.0);
    target("peak MB", before.peak, ..200.0);
}

/// Compares the servers on loading a large zone.
pub fn records() {
    heading("Loading a zone", &["Server", "Records", "Ready after", "Memory", "Peak"]);
    let million = load_zone(Program::Windrose, 1_000_000);
    let tenth = load_zone(Program::Windrose, 100_000);
    for program in [Program::Nsd, Program::Knot] {
        load_zone(program, 1_000_000);
    }

    println!();
    target("seconds for a million records", million.ready_after, ..=3.0);
    target("peak MB", million.peak, ..300.0);
    let ratio = tenth.ready_after / million.ready_after;
    target("time for a tenth of them ÷ time for all", ratio, 0.05..=0.2);
}

/// Starts the program with a zone of `count` records, and prints and returns the median results.
fn load_zone(program: Program, count: usize) -> Footprint {
    let records = mixed_records(count);
    let round = |_| {
        let server = program.start(ServerConfig { records: &records, ..ServerConfig::default() });
        assert_one_answer(&server, &format!("host{}.example.com", count - 10));
        Footprint::of(&server)
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();

    let result = Footprint::median(&rounds);
    println!(
        "| {} | {count} | {:.2} s | {:.0} MB | {:.0} MB |",
        program.label(),
        result.ready_after,
        result.memory,
        result.peak
    );
    result
}

/// Returns records that each have their own owner name. Half are A records, and the others are
/// AAAA, CNAME, MX and TXT.
fn mixed_records(count: usize) -> String {
    let line = |n: usize| match n % 10 {
        0..=4 => format!("host{n} A 10.{}.{}.{}\n", n >> 16, (n >> 8) & 255, n & 255),
        5 | 6 => format!("host{n} AAAA 2001:db8::{:x}:{:x}\n", n >> 16, n & 0xffff),
        7 => format!("host{n} CNAME host{}\n", n - 7),
        8 => format!("host{n} MX 10 host{}\n", n - 8),
        _ => format!("host{n} TXT \"v=spf1 a:host{n}.example.com -all\"\n"),
    };
    (0..count).map(line).chain(["www 30 A 192.0.2.1\n".into()]).collect()
}
