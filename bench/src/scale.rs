//! Time and memory for large inputs.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::TestQuery;

use crate::report::{heading, median, target};
use crate::servers::{Content, Program, Steering};
use crate::workload::service;

const ROUNDS: usize = 3;

pub fn services() {
    let name = |number| format!("s{number}.example.com");
    let services: String =
        (1..10_000).map(|number| service(&name(number), 8, "ttl = 30")).collect();
    let round = |_| {
        let server = Program::Windrose.start(Content {
            steering: Steering::Weighted,
            services: &services,
            ..Content::default()
        });
        // A policy is told of a service at its first query, and takes its memory then.
        for number in 1..10_000 {
            assert_eq!(
                TestQuery::new(&name(number), RecordType::A).exchange(server.address).answers.len(),
                1
            );
        }
        let (memory, peak) = (server.process.memory(), server.process.peak_memory());
        (0..10).for_each(|_| server.command(&["reload"]));
        // The last old state is freed a moment after its reload.
        std::thread::sleep(Duration::from_secs(1));
        [
            server.ready_after.as_secs_f64(),
            memory,
            peak,
            server.process.memory(),
            server.process.peak_memory(),
        ]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let [ready, memory, peak, later, later_peak] =
        [0, 1, 2, 3, 4].map(|figure| median(&rounds, |round| round[figure]));
    let columns = [
        "Ready after",
        "Memory, every service asked",
        "Peak",
        "After ten reloads",
        "Peak during them",
    ];
    heading("10,000 services of 8 endpoints", &columns);
    println!(
        "| {ready:.2} s | {memory:.0} MB | {peak:.0} MB | {later:.0} MB | {later_peak:.0} MB |\n"
    );
    target("seconds until ready", ready, ..=3.0);
    target("peak MB", peak, ..200.0);
}

pub fn records() {
    heading("Loading a zone", &["Server", "Records", "Ready after", "Memory", "Peak"]);
    let load = |program: Program, count| {
        let records = mixed_records(count);
        let round = |_| {
            let server = program.start(Content { records: &records, ..Content::default() });
            let last = TestQuery::new(&format!("host{}.example.com", count - 10), RecordType::A);
            assert_eq!(last.exchange(server.address).answers.len(), 1);
            [
                server.ready_after.as_secs_f64(),
                server.process.memory(),
                server.process.peak_memory(),
            ]
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let [ready, memory, peak] = [0, 1, 2].map(|figure| median(&rounds, |round| round[figure]));
        println!(
            "| {} | {count} | {ready:.2} s | {memory:.0} MB | {peak:.0} MB |",
            program.label()
        );
        (ready, peak)
    };
    let ((ready, peak), (tenth, _)) =
        (load(Program::Windrose, 1_000_000), load(Program::Windrose, 100_000));
    for peer in [Program::Nsd, Program::Knot] {
        load(peer, 1_000_000);
    }
    println!();
    target("seconds for a million records", ready, ..=3.0);
    target("peak MB", peak, ..300.0);
    target("time for a tenth of them ÷ time for all", tenth / ready, 0.05..=0.2);
}

/// Each at a name of its own: half A, and the rest AAAA, CNAME, MX and TXT.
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
