//! The simulators' figures. They do not depend on the machine.

use std::process::Command;
use std::time::Instant;

use serde_json::Value;

use crate::generator::unpinned;
use crate::report::{heading, target};
use crate::servers::WINDROSE;

const LEVELS: [u32; 4] = [20, 35, 50, 65];
const PLANETLAB: &str = "../shared/data/planetlab";

fn simulate(arguments: &str) -> Vec<Value> {
    let output = unpinned(|| {
        Command::new(WINDROSE).args(["sim", "--json"]).args(arguments.split(' ')).output().unwrap()
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["results"].as_array().unwrap().clone()
}

fn figure(result: &Value, name: &str) -> f64 {
    result[name].as_f64().unwrap()
}

fn with_margin(result: &Value, name: &str, digits: usize) -> String {
    format!(
        "{:.digits$} ± {:.digits$}",
        figure(result, name),
        figure(result, &format!("{name}_ci95"))
    )
}

fn name(result: &Value, role: &str) -> String {
    result[role].as_str().unwrap().replace('"', "")
}

pub fn load() {
    let levels = LEVELS.map(|level| {
        simulate(&format!("load bench/scenarios/paper.toml --known-demand --heterogeneity {level}"))
    });
    heading(
        "The paper's policies, with demand known",
        &["Select", "TTL", "20", "35", "50", "65", "Resolutions an hour"],
    );
    for (index, result) in levels[2].iter().enumerate() {
        let calm =
            levels.each_ref().map(|it| with_margin(&it[index], "not_overloaded", 2)).join(" | ");
        println!(
            "| `{}` | `{}` | {calm} | {:.0} |",
            name(result, "select"),
            name(result, "ttl"),
            figure(result, "resolutions_per_hour")
        );
    }

    let mut cases =
        LEVELS.map(|level| format!("--heterogeneity {level} --utilisation 0.67")).to_vec();
    cases.extend(
        [
            "--utilisation 0.8",
            "--demand-error 0.3",
            "--demand dns",
            "--demand blind",
            "--min-ttl 60",
            "--cores 8",
        ]
        .map(|it| format!("--heterogeneity 50 {it}")),
    );
    cases.extend(
        ["crowd", "failure", "short-sessions", "long-sessions", "other-networks", "many-groups"]
            .map(|it| format!("bench/scenarios/{it}.toml")),
    );
    let started = Instant::now();
    let results: Vec<_> = cases.iter().map(|it| simulate(&format!("load {it}"))).collect();
    heading(
        "Ours, on estimated demand",
        &[
            "`sim load`",
            "`balanced`, `adaptive-ttl`",
            "Resolutions an hour",
            "`round-robin`, 240 s",
            "Failed requests, each",
        ],
    );
    for (case, pair) in cases.iter().zip(&results) {
        let [ours, theirs] = [0, 1].map(|at| with_margin(&pair[at], "not_overloaded", 3));
        let failed =
            [0, 1].map(|at| format!("{:.2}%", 100.0 * figure(&pair[at], "failed"))).join(", ");
        println!(
            "| `{case}` | {ours} | {:.0} | {theirs} | {failed} |",
            figure(&pair[0], "resolutions_per_hour")
        );
    }
    println!();
    let ours = |count: usize, name| {
        Vec::from_iter(results[..count].iter().map(|it| figure(&it[0], name))).into_iter()
    };
    target(
        "not overloaded at 0.67, in the worst level",
        ours(4, "not_overloaded").fold(1.0, f64::min),
        0.98..,
    );
    target("not overloaded at 0.8", figure(&results[4][0], "not_overloaded"), 0.8..);
    target(
        "the most resolutions an hour in those",
        ours(5, "resolutions_per_hour").fold(0.0, f64::max),
        ..=350.0,
    );
    target(
        "seconds for a run of both policies",
        started.elapsed().as_secs_f64() / cases.len() as f64,
        ..10.0,
    );
}

pub fn latency() {
    let Ok(entries) = std::fs::read_dir(PLANETLAB) else {
        return println!("\nskipped the PlanetLab replay: there is no {PLANETLAB}");
    };
    let mut files: Vec<_> = entries
        .flatten()
        .map(|it| it.path().display().to_string())
        .filter(|it| it.ends_with(".gz"))
        .collect();
    files.sort();
    let results = simulate(&format!(
        "latency --runs 100 --select fastest --select fastest,hysteresis=0 --select weighted --matrix {}",
        files.join(" ")
    ));
    heading(
        "Regret on PlanetLab, in ms",
        &["Select", "95th percentile", "In the worst draw", "Mean", "Moved"],
    );
    for it in &results {
        let [tail, mean] = ["regret_p95_ms", "regret_mean_ms"].map(|name| with_margin(it, name, 2));
        println!(
            "| `{}` | {tail} | {:.1} | {mean} | {:.1}% |",
            name(it, "select"),
            figure(it, "worst_run_p95_ms"),
            100.0 * figure(it, "moved")
        );
    }
    println!();
    target("`fastest` at the 95th percentile", figure(&results[0], "regret_p95_ms"), ..=2.0);
}
