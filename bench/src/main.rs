//! Windrose's benchmarks. `bench/README.md` gives the method and the current figures.

mod cache;
mod checks;
mod fleet;
mod generator;
mod geography;
mod groups;
mod history;
mod path;
mod peers;
mod policies;
mod reflection;
mod report;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/e2e/rig/mod.rs"]
mod rig;
mod scale;
mod servers;
mod setups;
mod simulated;
mod soak;
mod workload;

const PARTS: [(&str, fn()); 27] = [
    ("path", path::run),
    ("steered", peers::steered),
    ("signed", peers::signed),
    ("limited", peers::limited),
    ("nearest", peers::nearest),
    ("reflecting", peers::reflecting),
    ("node", peers::node),
    ("recording", peers::recording),
    ("history", history::run),
    ("static", peers::fixed),
    ("hits", cache::hits),
    ("cache-flood", cache::flood),
    ("prediction", cache::prediction),
    ("services", scale::services),
    ("records", scale::records),
    ("groups", groups::latency),
    ("flood", groups::flood),
    ("checks", checks::run),
    ("swaps", policies::swaps),
    ("neighbours", policies::neighbours),
    ("reflection", reflection::run),
    ("failover", fleet::failover),
    ("faults", fleet::faults),
    ("traffic", fleet::traffic),
    ("load", simulated::load),
    ("planetlab", simulated::latency),
    ("soak", soak::run),
];

fn main() {
    let asked: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(asked.iter().all(|word| names.contains(&&**word)), "the parts are {names:?}");
    generator::pin(&[1]);
    for (_, run) in
        PARTS.iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|it| it == name))
    {
        run();
    }
}
