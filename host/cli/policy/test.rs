//! `windrose policy test`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use windrose_policy::{Runtime, bundled};
use windrose_sim::{ScenarioReport, StepReport, TestedPolicy, run_scenario};
use windrose_source::Problems;

use super::{as_path, file_name, project, read_module};
use crate::check;
use crate::output::{AlreadyPrinted, Output, header_row, or_dash, percent, print_stderr, table};

#[derive(Serialize)]
struct TestReport {
    policy: String,
    passed: usize,
    failed: usize,
    scenarios: Vec<ScenarioReport>,
}

struct PolicyUnderTest {
    name: String,
    wasm: Vec<u8>,
    /// The directory that contains its default `scenarios` directory.
    directory: PathBuf,
}

/// Runs the scenarios, prints a report, and fails if any step failed.
pub fn run(policy: &str, mut paths: Vec<PathBuf>, output: Output) -> Result<()> {
    ensure!(!policy.ends_with(".toml"), "name the policy first: windrose policy test . {policy}");
    let PolicyUnderTest { name, wasm, directory } = find_policy(policy)?;

    if paths.is_empty() {
        let default = directory.join("scenarios");
        ensure!(
            default.is_dir(),
            "there is no directory {}; name scenario files after the policy",
            default.display()
        );
        paths.push(default);
    }
    let mut files = Vec::new();
    for path in &paths {
        files.extend(scenario_files(path)?);
    }

    let runtime = &Runtime::new(1)?;
    let module =
        runtime.compile(&wasm).map_err(|error| anyhow!("{name} is not a valid policy: {error}"))?;
    let subject = TestedPolicy { runtime, module, name: &name };

    let mut problems = Problems::default();
    let scenarios: Vec<_> =
        files.iter().filter_map(|file| run_scenario(&subject, file, &mut problems)).collect();
    if problems.errors > 0 {
        return Err(check::problems_error(problems));
    }
    if problems.warnings > 0 {
        print_stderr(&problems);
    }

    let steps = || scenarios.iter().flat_map(|scenario| &scenario.steps);
    let failed = steps().filter(|step| !step.failures.is_empty()).count();
    let passed = steps().count() - failed;
    let report = TestReport { policy: name.clone(), passed, failed, scenarios };
    output.print(&report, || format_report(&report))?;

    if failed > 0 { Err(AlreadyPrinted.into()) } else { Ok(()) }
}

/// Reads a bundled policy or a module, or builds a project.
fn find_policy(policy: &str) -> Result<PolicyUnderTest> {
    let Some(path) = as_path(policy) else {
        let bundled = bundled::find(policy).with_context(|| {
            format!(
                "{policy} is not a directory, a file or a bundled policy; see `windrose policy list`"
            )
        })?;
        let wasm = bundled.wasm.into();
        return Ok(PolicyUnderTest { name: policy.into(), wasm, directory: PathBuf::new() });
    };

    let file = if path.is_dir() { project::build(&path, None)?.0 } else { path.clone() };
    let directory = if path.is_dir() { path } else { path.with_file_name("") };
    Ok(PolicyUnderTest { name: file_name(&file), wasm: read_module(&file)?, directory })
}

/// Returns the scenarios in a directory, in order, or else the path itself.
fn scenario_files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }

    let entries = path.read_dir().with_context(|| format!("cannot read {}", path.display()))?;
    // Hidden files are skipped, because editors leave such copies next to a file.
    let is_scenario = |file: &PathBuf| {
        let name = file_name(file).to_lowercase();
        name.ends_with(".toml") && !name.starts_with('.')
    };
    let mut files: Vec<_> =
        entries.flatten().map(|entry| entry.path()).filter(is_scenario).collect();
    ensure!(!files.is_empty(), "{} contains no .toml file; add a scenario", path.display());

    files.sort();
    Ok(files)
}

fn format_report(report: &TestReport) -> String {
    let TestReport { policy, passed, failed, scenarios } = report;
    let mut sections = Vec::new();
    for scenario in scenarios {
        sections.extend(scenario.steps.iter().map(|step| format_step(&scenario.file, step)));
    }
    sections.push(format!("{policy}: {passed} of {} steps passed", passed + failed));
    sections.join("\n\n")
}

fn format_step(file: &str, step: &StepReport) -> String {
    let verdict = if step.failures.is_empty() { "ok" } else { "FAILED" };
    let mut lines = vec![format!("{verdict}: {} ({file}:{})", step.name, step.line)];

    if !step.faulted {
        let mut rows = vec![header_row(&["ENDPOINT", "SHARE", "EXPECTED", "TTL"])];
        rows.extend(step.endpoints.iter().map(|endpoint| {
            vec![
                endpoint.address.clone(),
                percent(Some(endpoint.share)),
                percent(endpoint.expected_share),
                or_dash(endpoint.ttl_text()),
            ]
        }));
        lines.push(table("  ", &rows));
    }
    if step.unanswered > 0 {
        lines.push(format!("  {} of {} queries got no endpoint", step.unanswered, step.queries));
    }

    if let Some(nanoseconds) = step.nanoseconds
        && !step.costs.is_empty()
    {
        let mut details = vec![format!("  a decision: {nanoseconds:.0} ns")];
        details.extend(step.costs.iter().map(|cost| {
            format!("{} fuel {:.0}, at most {}", cost.role.key(), cost.mean_fuel, cost.max_fuel)
        }));
        let scopes: Vec<_> = step.scopes.iter().map(|scope| format!("/{scope}")).collect();
        details.push(format!("scope {}", scopes.join(" and ")));
        lines.push(details.join("; "));
    }

    lines.extend(step.log.iter().map(|message| format!("  log: {message}")));
    lines.extend(step.failures.iter().map(|failure| format!("  error: {failure}")));
    lines.join("\n")
}
