//! `windrose sim load`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use windrose_model::{PolicyRef, SteeringRule};
use windrose_policy::Runtime;
use windrose_sim::Cast;
use windrose_sim::input::load::{self as model, DemandSource, LoadModel};
use windrose_sim::load::{OVERLOAD, Outcome, WINDOW, simulate};
use windrose_source::Problems;

use super::arguments::LoadArguments;
use super::{Page, Plot, compare, curve, publish, with_margin};
use crate::check;
use crate::output::{Output, heading};

/// The constant TTL of the paper.
const USUAL_TTL: SteeringRule = SteeringRule::Constant(240);
/// A plot over time has no more points than this for each policy.
const POINTS: usize = 400;

pub(super) fn run(arguments: LoadArguments, output: Output) -> Result<()> {
    let (model, base) = read_model(&arguments)?;
    let runtime = Runtime::new(1)?;
    let mut cast = Cast::new(&runtime, &base);
    let results = compare(&model.policies, model.runs, |rules, done| {
        simulate(&model, rules, &mut cast, done)
    })?;
    publish(&results, &model, page(&model, &results), arguments.runs.html, output)
}

/// Also returns the file that the policies' paths are relative to.
fn read_model(arguments: &LoadArguments) -> Result<(LoadModel, PathBuf)> {
    let mut problems = Problems::default();
    let model = arguments
        .scenario
        .as_ref()
        .map_or(Some(LoadModel::default()), |it| LoadModel::load(it, &mut problems));
    let file = model.ok_or_else(|| check::failed(problems))?;
    let mut model = LoadModel {
        capacities: arguments.heterogeneity.and_then(model::capacities).unwrap_or(file.capacities),
        utilisation: arguments.utilisation.unwrap_or(file.utilisation),
        knowledge: arguments
            .known_demand
            .then_some(DemandSource::Known)
            .or(arguments.demand)
            .unwrap_or(file.knowledge),
        demand_error: arguments.demand_error.unwrap_or(file.demand_error),
        min_ttl: arguments.min_ttl.unwrap_or(file.min_ttl),
        cores: arguments.cores.unwrap_or(file.cores),
        seconds: arguments.lasts.unwrap_or(file.seconds),
        runs: arguments.runs.runs.unwrap_or(file.runs),
        seed: arguments.runs.seed.unwrap_or(file.seed),
        ..file
    };
    ensure!(
        model.failures.iter().all(|it| it.index < model.capacities.len()),
        "the scenario fails an endpoint that --heterogeneity leaves out"
    );
    ensure!(
        model.demand_error == 0.0 || model.knowledge.has_logs(),
        "demand from DNS alone has its own error; leave out the demand error"
    );

    let episodes = model.failures.iter().chain(model.crowds.iter().map(|it| &it.0));
    ensure!(
        episodes.into_iter().all(|it| it.from < model.seconds),
        "a run would end before the scenario's crowd or failure begins; make it last longer"
    );

    let named = |name| SteeringRule::Policy(PolicyRef::named(name));
    let or =
        |given: &[SteeringRule], usual| if given.is_empty() { vec![usual] } else { given.to_vec() };
    if !(arguments.select.is_empty() && arguments.ttl.is_empty()) {
        let (selects, ttls) =
            (or(&arguments.select, named("weighted")), or(&arguments.ttl, USUAL_TTL));
        model.policies = selects
            .iter()
            .flat_map(|select| ttls.iter().map(|ttl| [select.clone(), ttl.clone()]))
            .collect();
        return Ok((model, PathBuf::new()));
    }
    if model.policies.is_empty() {
        model.policies =
            vec![[named("balanced"), named("adaptive-ttl")], [named("round-robin"), USUAL_TTL]];
    }
    Ok((model, arguments.scenario.clone().unwrap_or_default()))
}

fn page(model: &LoadModel, results: &[Outcome]) -> Page {
    let has_failures = !model.failures.is_empty();
    let mut rows = vec![heading(&[
        "SELECT",
        "TTL",
        "NOT OVERLOADED",
        "RESOLUTIONS AN HOUR",
        "MEAN TTL",
        "PEAK P50",
        "PEAK P99",
        "FAILED %",
    ])];
    rows.extend(results.iter().map(|it| {
        vec![
            it.select.clone(),
            it.ttl.clone(),
            with_margin(it.not_overloaded, it.not_overloaded_ci95, 3),
            with_margin(it.resolutions_per_hour, it.resolutions_per_hour_ci95, 0),
            format!("{:.0}s", it.mean_ttl),
            format!("{:.2}", it.peak_percentiles[50]),
            format!("{:.2}", it.peak_percentiles[99]),
            with_margin(100.0 * it.failed, it.failed_ci95.map(|it| 100.0 * it), 2),
        ]
    }));
    rows.iter_mut().for_each(|row| drop(row.pop_if(|_| !has_failures)));

    let over_time = |it: &Outcome| {
        let step = it.peaks.len().div_ceil(POINTS);
        let hours = |index: usize| (index * step) as f64 * f64::from(WINDOW) / 3600.0;
        it.peaks
            .chunks(step)
            .enumerate()
            .map(|(index, peaks)| {
                (hours(index), peaks.iter().fold(0.0, |most, &it| f64::max(most, it.into())))
            })
            .collect()
    };
    let source = [
        "access logs",
        "DNS, with checks of utilisation",
        "its true means",
        "DNS, with no measurements",
    ][model.knowledge as usize];
    let extras = [
        (model.demand_error > 0.0).then(|| format!(" wrong by {:.0}%", 100.0 * model.demand_error)),
        (model.min_ttl > 0).then(|| format!(", TTLs of at least {}s", model.min_ttl)),
        (model.cores > 1).then(|| format!(", {} cores", model.cores)),
        (!model.crowds.is_empty()).then(|| format!(", crowds: {}", model.crowds.len())),
        has_failures.then(|| format!(", failures: {}", model.failures.len())),
    ];
    Page {
        title: "Load",
        setting: format!(
            "{} endpoints at utilisation {:.2}, {} client groups, demand from {source}{}; {} × {}, seed {}",
            model.capacities.len(),
            model.utilisation,
            model.groups.len(),
            String::from_iter(extras.into_iter().flatten()),
            model.runs,
            humantime::format_duration(std::time::Duration::from_secs(model.seconds.into())),
            model.seed
        ),
        legend: format!(
            "The peak is the highest utilisation of any endpoint over {WINDOW} s, and above {OVERLOAD} it is an overload.\n± is the 95% confidence interval."
        ),
        rows,
        names: results.iter().map(|it| format!("{}, {}", it.select, it.ttl)).collect(),
        plots: vec![
            Plot {
                title: "How often the peak stays under a level",
                axes: ["peak utilisation", "share of time"],
                lines: results.iter().map(|it| curve(&it.peak_percentiles)).collect(),
                mark: [Some(OVERLOAD), None],
            },
            Plot {
                title: "The peak through the first run",
                axes: ["hours", "peak utilisation"],
                lines: results.iter().map(over_time).collect(),
                mark: [None, Some(OVERLOAD)],
            },
        ],
    }
}
