//! The load simulator.

use windrose_harness::wasm::{FIRST, Policy, once_live};
use windrose_harness::{TestDir, assert_contains};
use windrose_policy::Runtime;
use windrose_sim::PolicyLoader;
use windrose_sim::input::load::LoadModel;
use windrose_sim::load::{Outcome, simulate};
use windrose_source::Problems;

const BALANCED: &str = r#"{ select = "balanced", ttl = "adaptive-ttl" }"#;
/// The baseline of Colajanni and Yu.
const ROUND_ROBIN: &str = r#"{ select = "round-robin", ttl = 240 }"#;

/// Writes a scenario to `scenario.toml`, and simulates each entry of its `compare` list.
fn try_run(dir: &TestDir, scenario: &str) -> Result<Vec<Outcome>, String> {
    let path = dir.write("scenario.toml", scenario);
    let mut problems = Problems::default();
    let model = LoadModel::load(&path, &mut problems).ok_or_else(|| problems.to_string())?;

    let runtime = Runtime::new(1).unwrap();
    let mut loader = PolicyLoader::new(&runtime, &path);
    model.policies.iter().map(|rules| simulate(&model, rules, &mut loader, &|| {})).collect()
}

fn run(scenario: &str) -> Vec<Outcome> {
    try_run(&TestDir::default(), scenario).unwrap()
}

#[test]
fn balanced_with_adaptive_ttls_meets_its_targets_without_more_queries() {
    for (heterogeneity, utilisation, target) in [(65, 0.67, 0.98), (50, 0.8, 0.8)] {
        let outcomes = run(&format!(
            "heterogeneity = {heterogeneity}\nutilisation = {utilisation}\nruns = 2\n\
             compare = [{BALANCED}]"
        ));

        let balanced = &outcomes[0];
        assert!(balanced.not_overloaded >= target, "{}", balanced.not_overloaded);
        assert!(balanced.resolutions_per_hour <= 350.0, "{}", balanced.resolutions_per_hour);
    }
}

#[test]
fn balanced_beats_round_robin_under_adverse_conditions() {
    for condition in ["demand_error = 0.3", "demand_from = \"dns\"", "min_ttl = 60", "cores = 8"] {
        let outcomes = run(&format!(
            "heterogeneity = 50\nruns = 1\nlasts = \"2h\"\n{condition}\n\
             compare = [{BALANCED}, {ROUND_ROBIN}]"
        ));

        let balanced = outcomes[0].not_overloaded;
        let round_robin = outcomes[1].not_overloaded;
        assert!(balanced > 0.9, "{condition}: {balanced}");
        assert!(round_robin < 0.5, "{condition}: {round_robin}");
    }
}

#[test]
fn the_policies_of_colajanni_and_yu_rank_as_in_their_paper_and_keep_their_mean_ttl() {
    let comparisons = ["classes = 1, ", "classes = 2, ", ""].map(|classes| {
        format!(
            "[[compare]]\n\
             select = {{ policy = \"round-robin\", variant = \"drr2\" }}\n\
             ttl = {{ policy = \"adaptive-ttl\", {classes}mean = 400, exponent = 1 }}\n"
        )
    });
    let outcomes = run(&format!(
        "demand_from = \"known\"\nruns = 2\nlasts = \"3h\"\n{}",
        comparisons.concat()
    ));

    let not_overloaded: Vec<_> = outcomes.iter().map(|outcome| outcome.not_overloaded).collect();
    assert!(not_overloaded.is_sorted(), "{not_overloaded:?}");
    assert!(not_overloaded[0] < 0.5, "{not_overloaded:?}");
    assert!(not_overloaded[2] > 0.95, "{not_overloaded:?}");

    for outcome in &outcomes {
        assert!((380.0..420.0).contains(&outcome.mean_ttl), "{}", outcome.mean_ttl);
    }
}

#[test]
fn a_scenario_can_have_a_crowd_a_failure_and_a_custom_policy() {
    let dir = TestDir::default();
    dir.write("first.wasm", FIRST.build());
    let scenario = r#"
        capacities = [100, 100]
        groups = [1, 1]
        utilisation = 0.2
        lasts = "1h"
        runs = 2
        min_ttl = 100
        crowd = { group = 1, at = 0, lasts = "30m", factor = 9 }
        failure = { endpoint = 1, at = "50m", lasts = "5m" }
        compare = [{ select = "first.wasm", ttl = "first.wasm" }]"#;
    let outcome = try_run(&dir, scenario).unwrap().remove(0);

    // All clients go to one endpoint, which is overloaded for as long as the crowd stays.
    assert!((0.48..0.52).contains(&outcome.not_overloaded), "{outcome:?}");
    assert!((60.0..72.0).contains(&outcome.resolutions_per_hour), "{outcome:?}");
    assert!((0.0001..0.02).contains(&outcome.failed), "{outcome:?}");
}

#[test]
fn an_unusable_policy_or_scenario_is_an_error() {
    let dir = TestDir::default();
    dir.write("bad.wasm", Policy { select: &once_live("unreachable"), ..FIRST }.build());
    let error = |scenario: &str| try_run(&dir, scenario).unwrap_err();

    assert_contains!(error(r#"compare = [{ select = "bad.wasm" }]"#), "bad.wasm failed after");
    assert_contains!(error(r#"compare = [{ select = "balancd" }]"#), "did you mean balanced?");
    assert_contains!(
        error(&format!("capacities = [1e6, 1e6]\ncompare = [{BALANCED}]")),
        "over a million clients"
    );
}
