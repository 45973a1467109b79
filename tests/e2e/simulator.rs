//! `windrose sim`

use serde_json::Value;
use windrose_harness::wasm::{FIRST, Policy, once_live};

use crate::assert_holds;
use crate::rig::Lab;

fn figures(report: &Value, name: &str) -> Vec<f64> {
    report["results"].as_array().unwrap().iter().map(|it| it[name].as_f64().unwrap()).collect()
}

#[test]
fn balanced_with_adaptive_ttls_meets_its_targets_without_more_queries() {
    let lab = Lab::new("", "");
    for (flags, least) in [
        ("--heterogeneity 65 --utilisation 0.67", 0.98),
        ("--heterogeneity 50 --utilisation 0.8", 0.8),
    ] {
        let report =
            lab.json(&format!("sim load --select balanced --ttl adaptive-ttl --runs 2 {flags}"));
        assert!(
            report["not_overloaded"].as_f64() >= Some(least)
                && report["resolutions_per_hour"].as_f64() <= Some(350.0),
            "{report}"
        );
    }
    for flags in ["--demand-error 0.3", "--demand dns", "--min-ttl 60", "--cores 8"] {
        let calm = figures(
            &lab.json(&format!("sim load --heterogeneity 50 --runs 1 --lasts 2h {flags}")),
            "not_overloaded",
        );
        assert!(calm[0] > 0.9 && calm[1] < 0.5, "{flags}: {calm:?}");
    }
}

#[test]
fn the_papers_policies_rank_as_in_the_paper_and_hold_their_mean_ttl() {
    let ttls = ["classes=1,", "classes=2,", ""]
        .map(|it| format!("--ttl adaptive-ttl,{it}mean=400,exponent=1"))
        .join(" ");
    let report = Lab::new("", "").json(&format!(
        "sim load --known-demand --runs 2 --lasts 3h --select round-robin,variant=drr2 {ttls}"
    ));
    let calm = figures(&report, "not_overloaded");
    assert!(calm[0] < 0.5 && calm.is_sorted() && calm[2] > 0.95, "{calm:?}");
    assert!(figures(&report, "mean_ttl").iter().all(|it| (380.0..420.0).contains(it)), "{report}");
}

#[test]
fn a_run_repeats_by_its_seed_and_takes_a_scenario_with_a_users_module() {
    let lab = Lab::new("", "");
    lab.folder.write("mine/first.wasm", FIRST.build());
    lab.folder.write(
        "mine/a.toml",
        r#"capacities = [100, 100]
        groups = [1, 1]
        utilisation = 0.2
        lasts = "1h"
        runs = 2
        min_ttl = 100
        crowd = { group = 1, at = 0, lasts = "30m", factor = 9 }
        failure = { endpoint = 1, at = "50m", lasts = "5m" }
        compare = [{ select = "first.wasm", ttl = "first.wasm" }, { select = "round-robin", ttl = 5 }]"#,
    );
    let report = lab.json("sim load mine/a.toml --html out.html");
    assert!(
        report == lab.json("sim load mine/a.toml")
            && report["results"] != lab.json("sim load mine/a.toml --seed 1")["results"]
    );
    // All go to one endpoint, which the crowd overloads for as long as it stays.
    let within = |name, range: std::ops::Range<f64>| {
        assert!(range.contains(&report[name].as_f64().unwrap()), "{name}: {report}")
    };
    within("not_overloaded", 0.48..0.52);
    within("resolutions_per_hour", 60.0..72.0);
    within("failed", 0.0001..0.02);
    assert_holds!(lab.run("sim load mine/a.toml"), "first.wasm", " ± ", "FAILED");
    assert_holds!(lab.folder.read("out.html"), "<td>round-robin</td>", "<polyline");

    lab.folder.write("bad.wasm", Policy { select: &once_live("unreachable"), ..FIRST }.build());
    assert_holds!(lab.fail("sim load --select bad.wasm"), "bad.wasm failed after");
    assert_holds!(lab.fail("sim load --select balancd"), "did you mean balanced?");
    assert_holds!(lab.fail("sim load --ttl adaptive-ttl,mean=2h,max=1h"), "is not between");
    lab.folder.write("b.toml", "capacities = [1e6, 1e6]\n");
    assert_holds!(lab.fail("sim load b.toml"), "over a million clients");
    lab.folder.write("b.toml", "groups = []\n[[failure]]\nendpoint = 8\n");
    assert_holds!(
        lab.fail("sim load b.toml"),
        "b.toml:1: error",
        "b.toml:3: error: `endpoint` cannot be 8"
    );
}

#[test]
fn a_latency_decision_knows_only_the_slices_before_it() {
    let lab = Lab::new("", "");
    // Whichever two hosts are the sites, the one with the lower number is 10 ms closer or more.
    let matrix = |time: fn(usize) -> usize| {
        String::from_iter((0..6).map(|from| format!("{}\t", time(from)).repeat(6) + "\n"))
    };
    lab.folder.write("m9", matrix(|from| 10 + 10 * from));
    lab.folder.write("same", matrix(|from| 10 + 10 * from));
    assert!(
        std::process::Command::new("gzip")
            .arg(lab.folder.path().join("same"))
            .status()
            .unwrap()
            .success()
    );
    lab.folder.write("m10", matrix(|from| 100 - 10 * from));
    let replay = |files: &str| {
        lab.json(&format!(
            "sim latency --sites 2 --select fastest --select weighted --matrix {files}"
        ))
    };
    let steady = figures(&replay("m9 same.gz"), "regret_p95_ms");
    assert!(steady[0] == 0.0 && steady[1] >= 10.0, "{steady:?}");
    let turned = replay("m10 m9");
    assert!(
        turned["regret_percentiles"][0].as_f64() >= Some(10.0)
            && turned["model"]["matrices"][0] == "m9",
        "{turned}"
    );

    assert_holds!(lab.fail("sim latency --matrix m9"), "two matrices or more");
    assert_holds!(
        lab.fail("sim latency --matrix m9 m10"),
        "6 hosts leave no clients beside 17 sites"
    );
    assert_holds!(
        lab.fail("sim latency --matrix m9 windrose.toml"),
        "windrose.toml:1: \"[[zone]]\" is no round trip"
    );
}
