//! Measures the forwarder's cache: its hit rate compared with Unbound's, its behaviour under a flood
//! of random names, and prediction in the simulator.

use std::net::UdpSocket;

use hickory_proto::rr::RecordType;
use windrose_harness::TEST_TIMEOUT;

use crate::generator::{QueryKind, unpinned};
use crate::report::{heading, target};
use crate::rig::{TestServer, recursive_query};
use crate::servers::{Program, ServerConfig};
use crate::throughput::compare;

const POPULAR_NAMES: usize = 1000;
const NAMES_PER_STAGE: usize = 400_000;
/// The popular names are queried once after this many random names, which is more than the cache
/// holds.
const NAMES_PER_PASS: usize = 200_000;
/// These are seeds that prediction was not tuned on.
const SEEDS: [u32; 5] = [11, 12, 13, 14, 15];

fn start_upstream() -> TestServer {
    TestServer::serve("* A 192.0.2.1", "")
}

/// Compares the rate of cache hits with Unbound's.
pub fn hits() {
    let upstream = start_upstream();
    let config = ServerConfig {
        query_kind: QueryKind::Recursive,
        upstream: Some(upstream.dns),
        ..ServerConfig::default()
    };

    let ratios = compare("Cache hits", &[Program::Windrose, Program::Unbound], config);
    target("Windrose ÷ Unbound", ratios[1], 1.0..);
}

/// Shows how much memory a flood of random names takes, and whether it evicts popular names.
pub fn flood() {
    let upstream = start_upstream();
    let keys = "predict = true\ncache = \"16MB\"\npredict_memory = \"16MB\"";
    let mut lab = unpinned(|| TestServer::forwarder(&[upstream.dns], "", keys).started());

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(lab.dns).unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();

    let popular: Vec<_> =
        (0..POPULAR_NAMES).map(|number| format!("p{number}.example.com")).collect();
    for _ in 0..3 {
        resolve_all(&socket, &popular);
    }

    heading(
        "A flood of random names at a cache of 16 MB",
        &["Names", "Entries", "Cache", "Process", "Popular names kept"],
    );
    let passes = NAMES_PER_STAGE / NAMES_PER_PASS;
    for stage in 1..=3 {
        let mut popular_misses = 0.0;
        for _ in 0..passes {
            let random_name = |_| format!("r{:x}.example.com", fastrand::u64(..));
            let random_names: Vec<_> = (0..NAMES_PER_PASS).map(random_name).collect();
            resolve_all(&socket, &random_names);

            let misses_before = lab.metric("windrose_cache_misses_total");
            resolve_all(&socket, &popular);
            popular_misses += lab.metric("windrose_cache_misses_total") - misses_before;
        }

        let entries = lab.metric("windrose_cache_entries");
        let megabytes = lab.metric("windrose_cache_bytes") / 1e6;
        let kept = 100.0 * (1.0 - popular_misses / (POPULAR_NAMES * passes) as f64);
        println!(
            "| {} | {entries} | {megabytes:.1} MB | {:.1} MB | {kept:.1}% |",
            stage * NAMES_PER_STAGE,
            lab.process().memory()
        );
    }
}

/// Queries the names in batches, and checks that each reply has one answer.
fn resolve_all(socket: &UdpSocket, names: &[String]) {
    let mut reply = [0; 512];
    for batch in names.chunks(50) {
        for name in batch {
            socket.send(&recursive_query(name, RecordType::A).bytes()).unwrap();
        }
        for _ in batch {
            socket.recv(&mut reply).unwrap();
            assert_eq!(reply[7], 1, "the reply does not have exactly one answer");
        }
    }
}

/// Compares prediction with refresh-ahead in `sim cache`.
pub fn prediction() {
    let columns = ["Seed", "Misses", "Upstream queries", "The control's upstream queries"];
    heading("Prediction ÷ refresh-ahead, on synthetic traffic", &columns);

    let mut worst_misses = 0f64;
    let mut worst_upstream = 0f64;
    let mut worst_control = 0f64;
    for seed in SEEDS {
        let report = TestServer::new("", "").json(&format!("sim cache --seed {seed}"));
        let misses = report[0]["miss_ratio"].as_f64().unwrap();
        let upstream = report[0]["upstream_ratio"].as_f64().unwrap();
        let control = report[1]["upstream_ratio"].as_f64().unwrap();
        println!("| {seed} | {misses:.2} | {upstream:.2} | {control:.2} |");

        worst_misses = worst_misses.max(misses);
        worst_upstream = worst_upstream.max(upstream);
        worst_control = worst_control.max(control);
    }

    println!();
    target("misses, at worst", worst_misses, ..=0.5);
    target("upstream queries, at worst", worst_upstream, ..=1.5);
    target("the control's upstream queries, at worst", worst_control, ..1.05);
}
