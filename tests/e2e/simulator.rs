//! The options, output and errors of `windrose sim load` and `windrose sim latency`. The simulations
//! themselves are tested in `windrose-sim`.

use serde_json::Value;
use windrose_harness::wasm::FIRST;

use crate::assert_contains;
use crate::rig::TestServer;

/// Returns one field of each result in a report.
fn result_field<'a>(report: &'a Value, field: &str) -> Vec<&'a Value> {
    report["results"].as_array().unwrap().iter().map(|result| &result[field]).collect()
}

#[test]
fn load_options_set_the_model_and_the_policies() {
    let server = TestServer::new("", "");
    let simulate = |options: &str| server.json(&format!("sim load --runs 1 --lasts 1m {options}"));

    let report =
        simulate("--heterogeneity 50 --utilisation 0.8 --demand-error 0.3 --min-ttl 60 --cores 8");
    let model = &report["model"];
    let capacity = |index: usize| model["capacities"][index].as_f64().unwrap();
    assert!((capacity(6) / capacity(0) - 0.5).abs() < 1e-9, "{model}");
    assert_eq!(model["utilisation"], 0.8);
    assert_eq!(model["demand_error"], 0.3);
    assert_eq!(model["min_ttl"], 60);
    assert_eq!(model["cores"], 8);
    assert_eq!(model["runs"], 1);
    assert_eq!(model["seconds"], 60);
    assert_eq!(result_field(&report, "select"), ["balanced", "round-robin"]);
    assert_eq!(result_field(&report, "ttl"), ["adaptive-ttl", "240s"]);

    assert_eq!(simulate("--demand dns --select weighted")["model"]["knowledge"], "dns");

    let report = simulate(
        "--known-demand --select round-robin,variant=drr2 --ttl adaptive-ttl,mean=400 --ttl 5",
    );
    assert_eq!(report["model"]["knowledge"], "known");
    assert_eq!(result_field(&report, "select"), ["round-robin variant=\"drr2\""; 2]);
    assert_eq!(result_field(&report, "ttl"), ["adaptive-ttl mean=400", "5s"]);
}

#[test]
fn a_load_scenario_is_repeatable_and_is_reported_as_json_text_and_html() {
    let server = TestServer::new("", "");
    server.dir.write("mine/first.wasm", FIRST.build());
    server.dir.write(
        "mine/a.toml",
        r#"capacities = [100, 100]
        groups = [1, 1]
        utilisation = 0.2
        lasts = "10m"
        runs = 2
        failure = { endpoint = 1, at = "2m", lasts = "5m" }
        compare = [{ select = "first.wasm", ttl = "first.wasm" }, { select = "round-robin", ttl = 5 }]"#,
    );

    let report = server.json("sim load mine/a.toml --html out.html");
    assert_eq!(report, server.json("sim load mine/a.toml"));
    assert_ne!(report["results"], server.json("sim load mine/a.toml --seed 1")["results"]);

    // The first result is repeated at the top level.
    for field in ["not_overloaded", "resolutions_per_hour", "mean_ttl", "failed"] {
        assert!(report[field].is_number(), "{field}: {report}");
        assert_eq!(report[field], report["results"][0][field]);
    }

    assert_contains!(server.run("sim load mine/a.toml"), "first.wasm", " ± ", "FAILED");
    assert_contains!(server.dir.read("out.html"), "<td>round-robin</td>", "<polyline");
}

#[test]
fn an_invalid_load_option_or_scenario_fails_the_command() {
    let server = TestServer::new("", "");
    assert_contains!(
        server.run_failing("sim load --ttl adaptive-ttl,mean=2h,max=1h"),
        "is not between"
    );

    server.dir.write("b.toml", "groups = []\n[[failure]]\nendpoint = 8\n");
    assert_contains!(
        server.run_failing("sim load b.toml"),
        "b.toml:1: error",
        "b.toml:3: error: `endpoint` cannot be 8"
    );
}

#[test]
fn latency_matrices_are_replayed_in_the_numeric_order_of_their_names() {
    let server = TestServer::new("", "");
    let matrix = |rtt_from: fn(usize) -> usize| -> String {
        (0..6).map(|host| format!("{}\t", rtt_from(host)).repeat(6) + "\n").collect()
    };
    // The closer of any two sites in the first matrix is at least 10 ms further in the second.
    server.dir.write("m9", matrix(|host| 10 + 10 * host));
    server.dir.write("m10", matrix(|host| 100 - 10 * host));

    let report =
        server.json("sim latency --sites 2 --select fastest --select weighted --matrix m10 m9");
    assert_eq!(report["model"]["matrices"][0], "m9");
    assert_eq!(result_field(&report, "select"), ["fastest", "weighted"]);
    assert!(report["regret_percentiles"][0].as_f64() >= Some(10.0), "{report}");
    assert!(report["regret_p95_ms"].is_number(), "{report}");

    assert_contains!(
        server.run_failing("sim latency --matrix m9 m10"),
        "6 hosts leave no clients beside 17 sites"
    );
}
