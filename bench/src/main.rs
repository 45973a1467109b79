//! Windrose's benchmarks. `bench/README.md` gives the method and the current results.

mod cache;
mod changes;
mod checks;
mod client_groups;
mod configs;
mod fleet;
mod generator;
mod geography;
mod history;
mod overload;
mod policies;
mod query_path;
mod reflection;
mod report;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/e2e/rig/mod.rs"]
mod rig;
mod sandbox;
mod scale;
mod servers;
mod simulation;
mod soak;
mod throughput;
mod workload;

/// Each benchmark, with the name that selects it on the command line.
const PARTS: [(&str, fn()); 33] = [
    ("path", query_path::run),
    ("steered", throughput::steered),
    ("builds", throughput::other_builds),
    ("signed", throughput::signed),
    ("limited", throughput::rate_limited),
    ("nearest", throughput::nearest),
    ("reflecting", throughput::with_reflection),
    ("node", throughput::fleet_node),
    ("recording", throughput::with_history_and_logs),
    ("history", history::run),
    ("static", throughput::static_record),
    ("hits", cache::hits),
    ("cache-flood", cache::flood),
    ("prediction", cache::prediction),
    ("services", scale::services),
    ("change", changes::one_endpoint),
    ("records", scale::records),
    ("groups", client_groups::latency_table),
    ("flood", client_groups::persistence_flood),
    ("checks", checks::run),
    ("overload", overload::failover),
    ("start", overload::start),
    ("swaps", policies::swaps),
    ("neighbours", policies::isolation),
    ("greedy", sandbox::greedy_policy),
    ("costly", sandbox::costly_module),
    ("reflection", reflection::run),
    ("failover", fleet::failover),
    ("faults", fleet::faults),
    ("traffic", fleet::traffic),
    ("load", simulation::load),
    ("planetlab", simulation::latency),
    ("soak", soak::run),
];

fn main() {
    let selected: Vec<_> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(selected.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");

    generator::pin(&[1]);
    for (name, run) in PARTS {
        if selected.is_empty() || selected.iter().any(|argument| argument == name) {
            run();
        }
    }
}
