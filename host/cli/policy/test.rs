//! `windrose policy test`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use windrose_policy::{Runtime, bundled};
use windrose_sim::{ScenarioReport, StepReport, Subject, run_scenario};
use windrose_source::Problems;

use super::{as_path, author, file_name, read_module};
use crate::check;
use crate::output::{Output, Printed, complain, heading, percent, table};

#[derive(Serialize)]
struct Report {
    policy: String,
    passed: usize,
    failed: usize,
    scenarios: Vec<ScenarioReport>,
}

pub fn run(policy: &str, mut scenarios: Vec<PathBuf>, output: Output) -> Result<()> {
    ensure!(!policy.ends_with(".toml"), "name the policy first: windrose policy test . {policy}");
    let (name, wasm, home) = match as_path(policy) {
        Some(folder) if folder.is_dir() => {
            let (file, _) = author::build(&folder, None)?;
            (file_name(&file), read_module(&file)?, folder)
        }
        Some(file) => (file_name(&file), read_module(&file)?, file.with_file_name("")),
        None => {
            let unknown = || {
                format!(
                    "{policy} is no folder, file or bundled policy; `windrose policy list` shows the last"
                )
            };
            (
                policy.into(),
                bundled::find(policy).with_context(unknown)?.wasm.into(),
                PathBuf::new(),
            )
        }
    };
    if scenarios.is_empty() {
        scenarios.push(home.join("scenarios"));
        ensure!(
            scenarios[0].is_dir(),
            "there is no folder {}; name scenario files after the policy",
            scenarios[0].display()
        );
    }
    let files = scenarios.iter().map(|path| list(path)).collect::<Result<Vec<_>>>()?.concat();

    let runtime = &Runtime::new(1)?;
    let module = runtime.compile(&wasm).map_err(|cause| anyhow!("{name} is no policy: {cause}"))?;
    let (subject, mut problems) = (Subject { runtime, module, name: &name }, Problems::default());
    let scenarios: Vec<_> =
        files.iter().filter_map(|it| run_scenario(&subject, it, &mut problems)).collect();
    if problems.errors > 0 {
        return Err(check::failed(problems));
    } else if problems.warnings > 0 {
        complain(&problems);
    }
    let steps = || scenarios.iter().flat_map(|it| &it.steps);
    let failed = steps().filter(|step| !step.failures.is_empty()).count();
    let report =
        Report { policy: name.clone(), passed: steps().count() - failed, failed, scenarios };
    output.report(&report, || describe(&report))?;
    if failed > 0 { Err(Printed.into()) } else { Ok(()) }
}

fn list(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let entries = path.read_dir().with_context(|| format!("cannot read {}", path.display()))?;
    // Editors leave hidden copies beside a file.
    let is_scenario = |it: &PathBuf| {
        let name = file_name(it).to_lowercase();
        name.ends_with(".toml") && !name.starts_with('.')
    };
    let mut files: Vec<_> = entries.flatten().map(|it| it.path()).filter(is_scenario).collect();
    ensure!(!files.is_empty(), "{} holds no .toml file; add a scenario", path.display());
    files.sort();
    Ok(files)
}

fn describe(report: &Report) -> String {
    let Report { policy, passed, failed, scenarios } = report;
    let steps =
        scenarios.iter().flat_map(|it| it.steps.iter().map(|step| describe_step(&it.file, step)));
    let verdict = format!("{policy}: {passed} of {} steps passed", passed + failed);
    steps.chain([verdict]).collect::<Vec<_>>().join("\n\n")
}

fn describe_step(file: &str, step: &StepReport) -> String {
    let verdict = if step.failures.is_empty() { "ok" } else { "FAILED" };
    let mut lines = vec![format!("{verdict}: {} ({file}:{})", step.name, step.line)];
    let mut rows = vec![heading(&["ENDPOINT", "SHARE", "EXPECTED", "TTL"])];
    rows.extend(step.endpoints.iter().map(|it| {
        let ttls = it.ttl_text().unwrap_or("-".into());
        vec![it.address.clone(), percent(Some(it.share)), percent(it.expected_share), ttls]
    }));
    if !step.faulted {
        lines.push(table("  ", &rows));
    }
    if step.unanswered > 0 {
        lines.push(format!("  {} of {} queries got no endpoint", step.unanswered, step.queries));
    }
    if let Some(nanoseconds) = step.nanoseconds.filter(|_| !step.costs.is_empty()) {
        let costs = step.costs.iter().map(|it| {
            format!("; {} fuel {:.0}, at most {}", it.role.key(), it.mean_fuel, it.max_fuel)
        });
        let scopes: Vec<_> = step.scopes.iter().map(|it| format!("/{it}")).collect();
        let (costs, scopes) = (String::from_iter(costs), scopes.join(" and "));
        lines.push(format!("  a decision: {nanoseconds:.0} ns{costs}; scope {scopes}"));
    }
    lines.extend(step.log.iter().map(|message| format!("  log: {message}")));
    lines.extend(step.failures.iter().map(|failure| format!("  error: {failure}")));
    lines.join("\n")
}
