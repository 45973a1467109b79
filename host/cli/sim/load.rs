//! `windrose sim load`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use windrose_model::{PolicyRef, SteeringRule};
use windrose_policy::Runtime;
use windrose_sim::PolicyLoader;
use windrose_sim::input::load::{self as model, DemandSource, LoadModel};
use windrose_sim::load::{OVERLOAD, Outcome, WINDOW, simulate};
use windrose_source::Problems;

use super::arguments::LoadArguments;
use super::{Plot, Summary, cdf, print_results, simulate_each, with_margin};
use crate::check;
use crate::output::{Output, header_row};

/// The constant TTL in the paper that the simulator's model follows.
const DEFAULT_TTL: SteeringRule = SteeringRule::Constant(240);
/// A plot over time has at most this many points for each policy.
const MAX_PLOT_POINTS: usize = 400;

pub(super) fn run(arguments: LoadArguments, output: Output) -> Result<()> {
    let mut model = read_model(&arguments)?;
    let policy_base = choose_policies(&mut model, &arguments);

    let runtime = Runtime::new(1)?;
    let mut policies = PolicyLoader::new(&runtime, &policy_base);
    let results = simulate_each(&model.policies, model.runs, |rules, run_finished| {
        simulate(&model, rules, &mut policies, run_finished)
    })?;

    print_results(&results, &model, summarise(&model, &results), arguments.runs.html, output)
}

/// Reads the scenario, and overrides it with the arguments.
fn read_model(arguments: &LoadArguments) -> Result<LoadModel> {
    let mut problems = Problems::default();
    let base = match &arguments.scenario {
        Some(path) => {
            LoadModel::load(path, &mut problems).ok_or_else(|| check::problems_error(problems))?
        }
        None => LoadModel::default(),
    };

    let demand = if arguments.known_demand { Some(DemandSource::Known) } else { arguments.demand };
    let model = LoadModel {
        capacities: arguments.heterogeneity.and_then(model::capacities).unwrap_or(base.capacities),
        utilisation: arguments.utilisation.unwrap_or(base.utilisation),
        knowledge: demand.unwrap_or(base.knowledge),
        demand_error: arguments.demand_error.unwrap_or(base.demand_error),
        min_ttl: arguments.min_ttl.unwrap_or(base.min_ttl),
        cores: arguments.cores.unwrap_or(base.cores),
        seconds: arguments.lasts.unwrap_or(base.seconds),
        runs: arguments.runs.runs.unwrap_or(base.runs),
        seed: arguments.runs.seed.unwrap_or(base.seed),
        ..base
    };
    validate(&model)?;
    Ok(model)
}

/// Checks that the arguments are consistent with the scenario.
fn validate(model: &LoadModel) -> Result<()> {
    ensure!(
        model.failures.iter().all(|failure| failure.index < model.capacities.len()),
        "the scenario fails an endpoint that --heterogeneity leaves out"
    );
    ensure!(
        model.demand_error == 0.0 || model.knowledge.has_logs(),
        "demand from DNS alone has its own error; leave out the demand error"
    );

    let crowds = model.crowds.iter().map(|(episode, _)| episode);
    ensure!(
        model.failures.iter().chain(crowds).all(|episode| episode.from < model.seconds),
        "a run would end before the scenario's crowd or failure begins; make it last longer"
    );
    Ok(())
}

/// Sets the policies to compare: those of the arguments, or else the scenario's, or else the
/// defaults. Returns the file that their paths are relative to.
fn choose_policies(model: &mut LoadModel, arguments: &LoadArguments) -> PathBuf {
    let bundled = |name| SteeringRule::Policy(PolicyRef::named(name));

    if arguments.select.is_empty() && arguments.ttl.is_empty() {
        if model.policies.is_empty() {
            model.policies = vec![
                [bundled("balanced"), bundled("adaptive-ttl")],
                [bundled("round-robin"), DEFAULT_TTL],
            ];
        }
        return arguments.scenario.clone().unwrap_or_default();
    }

    let or_default = |given: &[SteeringRule], default| {
        if given.is_empty() { vec![default] } else { given.to_vec() }
    };
    let select_rules = or_default(&arguments.select, bundled("weighted"));
    let ttl_rules = or_default(&arguments.ttl, DEFAULT_TTL);
    model.policies = select_rules
        .iter()
        .flat_map(|select| ttl_rules.iter().map(|ttl| [select.clone(), ttl.clone()]))
        .collect();
    PathBuf::new()
}

fn summarise(model: &LoadModel, results: &[Outcome]) -> Summary {
    let distribution = Plot {
        title: "Cumulative distribution of the peak",
        x_label: "peak utilisation",
        y_label: "share of time",
        lines: results.iter().map(|result| cdf(&result.peak_percentiles)).collect(),
        x_marker: Some(OVERLOAD),
        y_marker: None,
    };
    let timeline = Plot {
        title: "The peak during the first run",
        x_label: "hours",
        y_label: "peak utilisation",
        lines: results.iter().map(peak_over_time).collect(),
        x_marker: None,
        y_marker: Some(OVERLOAD),
    };

    Summary {
        title: "Load",
        setup: format_setup(model),
        legend: format!(
            "The peak is the highest utilisation of any endpoint over {WINDOW} s, and above \
             {OVERLOAD} it is an overload.\n± is the 95% confidence interval."
        ),
        rows: result_rows(model, results),
        line_names: results
            .iter()
            .map(|result| format!("{}, {}", result.select, result.ttl))
            .collect(),
        plots: vec![distribution, timeline],
    }
}

fn result_rows(model: &LoadModel, results: &[Outcome]) -> Vec<Vec<String>> {
    let mut rows = vec![header_row(&[
        "SELECT",
        "TTL",
        "NOT OVERLOADED",
        "RESOLUTIONS AN HOUR",
        "MEAN TTL",
        "PEAK P50",
        "PEAK P99",
        "FAILED %",
    ])];
    rows.extend(results.iter().map(|result| {
        vec![
            result.select.clone(),
            result.ttl.clone(),
            with_margin(result.not_overloaded, result.not_overloaded_ci95, 3),
            with_margin(result.resolutions_per_hour, result.resolutions_per_hour_ci95, 0),
            format!("{:.0}s", result.mean_ttl),
            format!("{:.2}", result.peak_percentiles[50]),
            format!("{:.2}", result.peak_percentiles[99]),
            with_margin(100.0 * result.failed, result.failed_ci95.map(|margin| 100.0 * margin), 2),
        ]
    }));

    // The last column applies only to scenarios with failures.
    if model.failures.is_empty() {
        for row in &mut rows {
            row.pop();
        }
    }
    rows
}

/// Returns pairs of an hour and the highest peak from then until the next point.
fn peak_over_time(result: &Outcome) -> Vec<(f64, f64)> {
    let windows_per_point = result.peaks.len().div_ceil(MAX_PLOT_POINTS);
    let chunks = result.peaks.chunks(windows_per_point).enumerate();
    chunks
        .map(|(index, peaks)| {
            let hours = (index * windows_per_point) as f64 * f64::from(WINDOW) / 3600.0;
            let highest = peaks.iter().fold(0.0, |highest, &peak| f64::max(highest, peak.into()));
            (hours, highest)
        })
        .collect()
}

fn format_setup(model: &LoadModel) -> String {
    let source = match model.knowledge {
        DemandSource::Logs => "access logs",
        DemandSource::Dns => "DNS, with checks of utilisation",
        DemandSource::Known => "its true means",
        DemandSource::Blind => "DNS, with no measurements",
    };
    let mut text = format!(
        "{} endpoints at utilisation {:.2}, {} client groups, demand from {source}",
        model.capacities.len(),
        model.utilisation,
        model.groups.len(),
    );

    if model.demand_error > 0.0 {
        text += &format!(" wrong by {:.0}%", 100.0 * model.demand_error);
    }
    if model.min_ttl > 0 {
        text += &format!(", TTLs of at least {}s", model.min_ttl);
    }
    if model.cores > 1 {
        text += &format!(", {} workers", model.cores);
    }
    if !model.crowds.is_empty() {
        text += &format!(", crowds: {}", model.crowds.len());
    }
    if !model.failures.is_empty() {
        text += &format!(", failures: {}", model.failures.len());
    }

    let length = humantime::format_duration(Duration::from_secs(model.seconds.into()));
    format!("{text}; {} × {length}, seed {}", model.runs, model.seed)
}
