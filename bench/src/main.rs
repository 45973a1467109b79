//! Windrose's benchmarks. `bench/README.md` gives the method and the current figures.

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
mod simulated;
mod workload;

const PARTS: [(&str, fn()); 21] = [
    ("path", path::run),
    ("steered", peers::steered),
    ("nearest", peers::nearest),
    ("reflecting", peers::reflecting),
    ("node", peers::node),
    ("recording", peers::recording),
    ("history", history::run),
    ("static", peers::fixed),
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
