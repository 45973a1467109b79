//! Runs the simulators. Their results do not depend on the machine.

use std::process::Command;
use std::time::Instant;

use serde_json::Value;

use crate::generator::unpinned;
use crate::report::{heading, target};
use crate::servers::WINDROSE;

/// The heterogeneities of the paper by Colajanni and Yu, in percent.
const HETEROGENEITIES: [u32; 4] = [20, 35, 50, 65];
const PLANETLAB: &str = "../shared/data/planetlab";

/// Runs `windrose sim`, and returns the result of each policy.
fn simulate(arguments: &str) -> Vec<Value> {
    let output = unpinned(|| {
        Command::new(WINDROSE).args(["sim", "--json"]).args(arguments.split(' ')).output().unwrap()
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    report["results"].as_array().unwrap().clone()
}

fn number(result: &Value, field: &str) -> f64 {
    result[field].as_f64().unwrap()
}

/// Formats a field with its 95% confidence interval.
fn with_interval(result: &Value, field: &str, digits: usize) -> String {
    let mean = number(result, field);
    let margin = number(result, &format!("{field}_ci95"));
    format!("{mean:.digits$} ± {margin:.digits$}")
}

fn policy_name(result: &Value, role: &str) -> String {
    result[role].as_str().unwrap().replace('"', "")
}

/// Compares the policies that balance hidden load.
pub fn load() {
    load_with_known_demand();
    load_with_estimated_demand();
}

fn load_with_known_demand() {
    let by_heterogeneity = HETEROGENEITIES.map(|percent| {
        simulate(&format!(
            "load bench/scenarios/paper.toml --known-demand --heterogeneity {percent}"
        ))
    });

    heading(
        "The paper's policies, with demand known",
        &["Select", "TTL", "20", "35", "50", "65", "Resolutions per hour"],
    );
    // The resolutions are those at a heterogeneity of 50%.
    for (index, result) in by_heterogeneity[2].iter().enumerate() {
        let not_overloaded = by_heterogeneity
            .each_ref()
            .map(|results| with_interval(&results[index], "not_overloaded", 2));
        println!(
            "| `{}` | `{}` | {} | {:.0} |",
            policy_name(result, "select"),
            policy_name(result, "ttl"),
            not_overloaded.join(" | "),
            number(result, "resolutions_per_hour")
        );
    }
}

/// Returns the arguments of each case. The targets refer to the first five by position.
fn estimated_demand_cases() -> Vec<String> {
    let options = [
        "--utilisation 0.8",
        "--demand-error 0.3",
        "--demand dns",
        "--demand blind",
        "--min-ttl 60",
        "--cores 8",
    ];
    let scenarios =
        ["crowd", "failure", "short-sessions", "long-sessions", "other-networks", "many-groups"];

    let mut cases = Vec::new();
    cases.extend(
        HETEROGENEITIES.map(|percent| format!("--heterogeneity {percent} --utilisation 0.67")),
    );
    cases.extend(options.map(|option| format!("--heterogeneity 50 {option}")));
    cases.extend(scenarios.map(|name| format!("bench/scenarios/{name}.toml")));
    cases
}

fn load_with_estimated_demand() {
    let cases = estimated_demand_cases();
    let started = Instant::now();
    let results: Vec<_> = cases.iter().map(|case| simulate(&format!("load {case}"))).collect();
    let seconds_per_case = started.elapsed().as_secs_f64() / cases.len() as f64;

    let columns = [
        "`sim load`",
        "`balanced`, `adaptive-ttl`",
        "Resolutions per hour",
        "`round-robin`, 240 s",
        "Failed requests, each",
    ];
    heading("Windrose's own policy, with estimated demand", &columns);
    for (case, policies) in cases.iter().zip(&results) {
        let balanced = &policies[0];
        let round_robin = &policies[1];
        println!(
            "| `{case}` | {} | {:.0} | {} | {:.2}%, {:.2}% |",
            with_interval(balanced, "not_overloaded", 3),
            number(balanced, "resolutions_per_hour"),
            with_interval(round_robin, "not_overloaded", 3),
            100.0 * number(balanced, "failed"),
            100.0 * number(round_robin, "failed"),
        );
    }

    let of_balanced = |case: usize, field| number(&results[case][0], field);
    let worst = (0..4).map(|case| of_balanced(case, "not_overloaded")).fold(1.0, f64::min);
    let resolutions =
        (0..5).map(|case| of_balanced(case, "resolutions_per_hour")).fold(0.0, f64::max);

    println!();
    target("not overloaded at 0.67, at the worst heterogeneity", worst, 0.98..);
    target("not overloaded at 0.8", of_balanced(4, "not_overloaded"), 0.8..);
    target("the most resolutions per hour in those", resolutions, ..=350.0);
    target("seconds for a run of both policies", seconds_per_case, ..10.0);
}

/// Replays the PlanetLab RTT matrices through `fastest`.
pub fn latency() {
    let Ok(entries) = std::fs::read_dir(PLANETLAB) else {
        return println!("\nskipped the PlanetLab replay: there is no {PLANETLAB}");
    };
    let mut files: Vec<_> = entries
        .flatten()
        .map(|entry| entry.path().display().to_string())
        .filter(|path| path.ends_with(".gz"))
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
    for result in &results {
        println!(
            "| `{}` | {} | {:.1} | {} | {:.1}% |",
            policy_name(result, "select"),
            with_interval(result, "regret_p95_ms", 2),
            number(result, "worst_run_p95_ms"),
            with_interval(result, "regret_mean_ms", 2),
            100.0 * number(result, "moved")
        );
    }

    println!();
    target("`fastest` at the 95th percentile", number(&results[0], "regret_p95_ms"), ..=2.0);
}
