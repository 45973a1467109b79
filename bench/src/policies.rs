//! Measures how policy swaps and failing policies affect the queries that are served meanwhile.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use windrose_harness::wasm::{FIRST, Policy, once_live};

use crate::generator::Generator;
use crate::report::{heading, median, quantile, target};
use crate::servers::{Program, Server, ServerConfig, Steering};
use crate::workload::{NAME, SECOND_NAME, service};

const SWAPS: usize = 1000;
const ISOLATION_ROUNDS: usize = 9;
/// A round covers the first two backoffs after a fault, when faults are most frequent.
const ISOLATION_ROUND: Duration = Duration::from_millis(3200);

fn load_policy(server: &Server, service: &str, policy: &str, flags: &[&str]) {
    server.command(&[&["policy", "load", service, policy], flags].concat());
}

/// Changes the live policy once, in one of four ways. No two uploaded modules are the same.
fn swap(server: &Server, number: usize) {
    let select = &format!("(drop (i32.const {number})) (i32.const {})", number % 8);
    server.directory.write("new.wasm", Policy { select, ..FIRST }.build());

    match number % 4 {
        0 => {
            let bundled = ["round-robin", "hash", "least-load", "weighted"][number / 4 % 4];
            load_policy(server, NAME, bundled, &[]);
        }
        1 => load_policy(server, NAME, "new.wasm", &[]),
        2 => {
            load_policy(server, NAME, "new.wasm", &["--shadow"]);
            load_policy(server, NAME, "new.wasm", &["--canary", "50"]);
            server.command(&["policy", "promote", NAME]);
        }
        _ => server.command(&["policy", "rollback", NAME]),
    }
}

/// Makes all the swaps, and returns the server's memory after each tenth of them.
fn swap_all(server: &Server) -> Vec<f64> {
    let mut memory = Vec::new();
    for number in 0..SWAPS {
        swap(server, number);
        if (number + 1).is_multiple_of(SWAPS / 10) {
            memory.push(server.process.memory());
        }
    }
    memory
}

/// Counts lost queries and measures memory while the policy is swapped under full load.
pub fn swaps() {
    let config = ServerConfig { steering: Steering::Weighted, ..ServerConfig::default() };
    let server = Program::Windrose.start(config);

    let swaps_done = AtomicBool::new(false);
    let (stats, memory) = std::thread::scope(|scope| {
        let generator = scope.spawn(|| {
            Generator::new(server.address).saturate(|elapsed| {
                swaps_done.load(Ordering::Relaxed) || elapsed > Duration::from_secs(900)
            })
        });

        // The swaps have their own thread, so that the generator is stopped even if one panics.
        let memory = scope.spawn(|| swap_all(&server)).join();
        assert!(!generator.is_finished(), "the load ended before the swaps");
        swaps_done.store(true, Ordering::Relaxed);
        (generator.join().unwrap(), memory.unwrap())
    });

    let columns = ["Queries", "Lost", "Memory after 100", "After 500", "After 1,000"];
    heading("1,000 policy swaps under full load", &columns);
    let [first, middle, last] = [0, 4, 9].map(|tenth| memory[tenth]);
    let lost = stats.lost();
    println!("| {} | {lost} | {first:.1} MB | {middle:.1} MB | {last:.1} MB |\n", stats.sent);
    target("queries lost", lost as f64, ..=0.0);
    target("memory after 1,000 ÷ after 100", last / first, ..=1.1);
}

/// Measures one service's rate while the policy of a second service loops for ever.
///
/// Both services run the same module, which loops for a service that has been given a parameter.
pub fn isolation() {
    let server = Program::Windrose.start(ServerConfig {
        steering: Steering::Weighted,
        sections: &service(SECOND_NAME, 8, "ttl = 30"),
        ..ServerConfig::default()
    });

    // `configure` sets a flag for the service if its parameters are longer than `{}`.
    let flag = "(i32.add (i32.const 128) (local.get 0))";
    let configure = &format!("(i32.store8 {flag} (i32.gt_u (local.get 4) (i32.const 2)))");
    let select = &once_live(&format!("(loop (br_if 0 (i32.load8_u {flag}))) (i32.const 0)"));
    server.directory.write("shared.wasm", Policy { configure, select, ..FIRST }.build());
    load_policy(&server, NAME, "shared.wasm", &[]);

    let mut lost = 0;
    let mut main_service_rate = |flags: &[&str]| {
        load_policy(&server, SECOND_NAME, "shared.wasm", flags);
        let generator = Generator::new(server.address).with_second_service();
        let stats = generator.saturate(|elapsed| elapsed > ISOLATION_ROUND);
        lost += stats.lost();

        let [first_endpoint, others @ ..] = stats.answers_by_endpoint;
        assert_eq!(others, [0; 7], "the server answered in place of the healthy policy");
        first_endpoint as f64 / stats.elapsed.as_secs_f64()
    };
    let round = |_| [main_service_rate(&[]), main_service_rate(&["--param", "loop=1"])];
    let rounds: Vec<_> = (0..ISOLATION_ROUNDS).map(round).collect();

    let faults = server.process.log().matches("ran out of fuel").count();
    assert!(faults >= ISOLATION_ROUNDS, "the policy has not looped");

    let healthy = median(&rounds, |&[healthy, _]| healthy) / 1000.0;
    let looping = median(&rounds, |&[_, looping]| looping) / 1000.0;
    let ratios = || rounds.iter().map(|[healthy, looping]| looping / healthy);
    let [lowest, ratio, highest] = [0.0, 0.5, 1.0].map(|fraction| quantile(ratios(), fraction));

    let columns =
        ["Beside a healthy policy", "Beside an endless loop", "Ratio (range)", "Faults", "Lost"];
    heading("A service's answers per second, with half the queries", &columns);
    println!(
        "| {healthy:.0} k | {looping:.0} k | {ratio:.2} ({lowest:.2}–{highest:.2}) | {faults} | {lost} |\n"
    );
    target("rate beside an endless loop ÷ beside a healthy policy", ratio, 0.8..);
}
