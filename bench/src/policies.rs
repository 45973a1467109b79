//! What changing policies, and policies that fail, cost the queries around them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use windrose_harness::wasm::{FIRST, Policy, once_live};

use crate::generator::Generator;
use crate::report::{heading, median, quantile, target};
use crate::servers::{Content, Program, Steering};
use crate::workload::{NAME, NEIGHBOUR, service};

pub fn swaps() {
    const SWAPS: usize = 1000;
    let server =
        Program::Windrose.start(Content { steering: Steering::Weighted, ..Content::default() });
    let load = |policy, flags: &[&str]| {
        server.command(&[&["policy", "load", NAME, policy], flags].concat())
    };
    // Each of these changes the live policy once. No upload is the same as another.
    let swap = |count: usize| {
        let select = &format!("(drop (i32.const {count})) (i32.const {})", count % 8);
        server.folder.write("new.wasm", Policy { select, ..FIRST }.build());
        match count % 4 {
            0 => load(["round-robin", "hash", "least-load", "weighted"][count / 4 % 4], &[]),
            1 => load("new.wasm", &[]),
            2 => {
                load("new.wasm", &["--shadow"]);
                load("new.wasm", &["--canary", "50"]);
                server.command(&["policy", "promote", NAME]);
            }
            _ => server.command(&["policy", "rollback", NAME]),
        }
    };
    let done = AtomicBool::new(false);
    let (run, memory) = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            Generator::new(server.address)
                .saturate(|time| done.load(Ordering::Relaxed) || time > Duration::from_secs(900))
        });
        let tenth = |tenth| {
            (tenth * SWAPS / 10..).take(SWAPS / 10).for_each(swap);
            server.process.memory()
        };
        let memory = scope.spawn(move || (0..10).map(tenth).collect::<Vec<_>>()).join();
        assert!(!load.is_finished(), "the load ended before the swaps");
        done.store(true, Ordering::Relaxed);
        (load.join().unwrap(), memory.unwrap())
    });
    let columns = ["Queries", "Lost", "Memory after 100", "After 500", "After 1,000"];
    heading("1,000 policy swaps under full load", &columns);
    let [first, middle, last] = [0, 4, 9].map(|at| memory[at]);
    println!("| {} | {} | {first:.1} MB | {middle:.1} MB | {last:.1} MB |\n", run.sent, run.lost());
    target("queries lost", run.lost() as f64, ..=0.0);
    target("memory after 1,000 ÷ after 100", last / first, ..=1.1);
}

/// Both services run one module, which loops for the one that has been given a parameter.
pub fn neighbours() {
    const ROUNDS: usize = 9;
    // Long enough for the first two pauses after a fault, when faults come most often.
    const ROUND: Duration = Duration::from_millis(3200);
    let services = &service(NEIGHBOUR, 8, "ttl = 30");
    let server = Program::Windrose.start(Content {
        steering: Steering::Weighted,
        services,
        ..Content::default()
    });
    let flag = "(i32.add (i32.const 128) (local.get 0))";
    let configure = &format!("(i32.store8 {flag} (i32.gt_u (local.get 4) (i32.const 2)))");
    let select = &once_live(&format!("(loop (br_if 0 (i32.load8_u {flag}))) (i32.const 0)"));
    server.folder.write("shared.wasm", Policy { configure, select, ..FIRST }.build());
    server.command(&["policy", "load", NAME, "shared.wasm"]);

    let measure = |flags: &[&str]| {
        server.command(&[&["policy", "load", NEIGHBOUR, "shared.wasm"], flags].concat());
        let run = Generator::new(server.address).with_neighbour().saturate(|time| time > ROUND);
        assert_eq!(run.spread[1..], [0; 7], "the host has decided for the sound service");
        (run.spread[0] as f64 / run.elapsed.as_secs_f64(), run.lost())
    };
    let rounds: Vec<_> =
        (0..ROUNDS).map(|_| [measure(&[]), measure(&["--param", "loop=1"])]).collect();
    let faults = server.process.log().matches("ran out of fuel").count();
    assert!(faults >= ROUNDS, "the policy has not looped");

    let [sound, looping] = [0, 1].map(|case| median(&rounds, |round| round[case].0) / 1000.0);
    let ratios = || rounds.iter().map(|[sound, looping]| looping.0 / sound.0);
    let [lowest, ratio, highest] = [0.0, 0.5, 1.0].map(|share| quantile(ratios(), share));
    let lost: u64 = rounds.iter().flatten().map(|run| run.1).sum();
    let columns =
        ["Beside a sound policy", "Beside an endless loop", "Ratio (range)", "Faults", "Lost"];
    heading("A service's answers a second, with half the queries", &columns);
    println!(
        "| {sound:.0} k | {looping:.0} k | {ratio:.2} ({lowest:.2}–{highest:.2}) | {faults} | {lost} |\n"
    );
    target("rate beside an endless loop ÷ beside a sound policy", ratio, 0.8..);
}
