//! The replay of measured RTT matrices.

use std::io::Write;
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use windrose_harness::{TestDir, assert_contains};
use windrose_model::{PolicyRef, SteeringRule};
use windrose_policy::Runtime;
use windrose_sim::latency::{LatencyModel, Outcome, simulate};
use windrose_sim::{PolicyLoader, RttMatrix};

const HOSTS: usize = 6;

/// Returns a matrix file in which the RTT depends only on the host that measures it.
fn matrix_file(rtt_from: fn(usize) -> usize) -> Vec<u8> {
    let row = |host| format!("{}\t", rtt_from(host)).repeat(HOSTS) + "\n";
    (0..HOSTS).map(row).collect::<String>().into_bytes()
}

/// Whichever two hosts are the sites, the one with the lower number is at least 10 ms closer.
fn lower_hosts_closer() -> Vec<u8> {
    matrix_file(|host| 10 + 10 * host)
}

fn higher_hosts_closer() -> Vec<u8> {
    matrix_file(|host| 100 - 10 * host)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Replays matrix files, in this order, with two of the hosts as sites.
fn replay(policy: &str, files: &[Vec<u8>]) -> Result<Outcome, String> {
    let dir = TestDir::default();
    let matrices = files.iter().map(|file| RttMatrix::read(&dir.write("matrix", file)));
    let slices = matrices.collect::<Result<_, _>>()?;
    let replay = LatencyModel { slices, sites: 2, runs: 20, seed: 0 };

    let runtime = Runtime::new(1).unwrap();
    let mut loader = PolicyLoader::new(&runtime, Path::new(""));
    simulate(&replay, &SteeringRule::Policy(PolicyRef::named(policy)), &mut loader, &|| {})
}

#[test]
fn fastest_has_no_regret_while_rtts_are_steady() {
    let steady = [lower_hosts_closer(), gzip(&lower_hosts_closer())];

    assert_eq!(replay("fastest", &steady).unwrap().regret_p95_ms, 0.0);
    assert!(replay("weighted", &steady).unwrap().regret_p95_ms >= 10.0);
}

#[test]
fn a_decision_sees_only_earlier_matrices() {
    let outcome = replay("fastest", &[lower_hosts_closer(), higher_hosts_closer()]).unwrap();

    let lowest_regret = outcome.regret_percentiles[0];
    assert!(lowest_regret >= 10.0, "{outcome:?}");
}

#[test]
fn a_single_matrix_or_a_file_of_another_kind_is_an_error() {
    let error = replay("fastest", &[lower_hosts_closer()]).unwrap_err();
    assert_contains!(error, "two matrices or more");

    let error = replay("fastest", &[lower_hosts_closer(), "[[zone]]\n".into()]).unwrap_err();
    assert_contains!(error, "matrix:1: \"[[zone]]\" is not an RTT");
}
