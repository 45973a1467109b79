//! Simulates how close to the best site a policy gets when it knows only earlier RTTs.

use std::sync::Arc;

use serde::Serialize;
use windrose_clients::{ClientDb, LastEndpointTable, LatencyTable, Reach, RttMeasurement};
use windrose_model::{self as model, DEFAULT_TTL, Latency, Site, SteeringRule};
use windrose_steer::{AnswerCounters, EndpointState, Policies, Service, Steerer};

use crate::loader::synthetic_service;
use crate::runs::{decide, repeat, resolver};
use crate::statistics::{Estimate, mean, percentiles, pooled_quantile};
use crate::{PolicyLoader, RttMatrix};

/// The time between slices, which is how often the server measures by default.
const SLICE_SECONDS: u32 = 3600;

/// The parameters of a latency simulation.
pub struct LatencyModel {
    /// The RTTs between all hosts in each time slice, in time order.
    pub slices: Vec<RttMatrix>,
    /// How many of the hosts are sites. The others are clients.
    pub sites: usize,
    /// The number of runs, each of which draws different sites.
    pub runs: u32,
    pub seed: u32,
}

/// The result of one policy over all runs.
///
/// Regret is the RTT to the chosen site minus the RTT to the best site. Each `_ci95` field is half
/// the width of a 95% confidence interval.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub select: String,
    pub regret_p95_ms: f64,
    pub regret_p95_ms_ci95: Option<f64>,
    pub worst_run_p95_ms: f64,
    pub regret_mean_ms: f64,
    pub regret_mean_ms_ci95: Option<f64>,
    pub round_trip_mean_ms: f64,
    /// The share of decisions that moved a client to another site.
    pub moved: f64,
    /// The number of decisions in all runs.
    pub decisions: usize,
    /// The decisions that have no regret because their slice has no RTT to the chosen site.
    pub unjudged: usize,
    /// The percentiles of regret from 0 to 100.
    pub regret_percentiles: Vec<f64>,
}

#[derive(Default)]
struct Run {
    regrets: Vec<f32>,
    total_rtt: f64,
    moves: usize,
    decisions: usize,
}

/// What the server knows about one client.
#[derive(Clone)]
struct ClientState {
    /// The latest measurement for each site, encoded.
    measurements: Vec<u64>,
    last_site: Option<usize>,
}

/// Simulates one policy. `on_run_done` is called after each run.
pub fn simulate(
    model: &LatencyModel,
    select: &SteeringRule,
    loader: &mut PolicyLoader,
    on_run_done: &(dyn Fn() + Sync),
) -> Result<Outcome, String> {
    let [first, _, ..] = &model.slices[..] else {
        return Err("decisions use only earlier slices, so give two matrices or more".into());
    };
    if model.sites >= first.hosts() {
        return Err(format!(
            "{} hosts leave no clients beside {} sites; lower --sites",
            first.hosts(),
            model.sites
        ));
    }

    let sites: Vec<_> = (0..model.sites as u32)
        .map(|id| Arc::new(Site { id, name: format!("s{id}"), ..Site::default() }))
        .collect();
    let rules = [select.clone(), SteeringRule::Constant(DEFAULT_TTL)];
    let service = synthetic_service(&rules, sites.len(), |index, endpoint| {
        endpoint.site = Some(Arc::clone(&sites[index]));
    })?;
    let policies = loader.bind_all(&service, 1)?;

    let runs = repeat(model.runs, model.seed, on_run_done, |seed| {
        run_once(model, &sites, &service, policies.clone(), seed)
    })?;
    Ok(summarise(select, &runs))
}

fn summarise(select: &SteeringRule, runs: &[Run]) -> Outcome {
    let mean_of = |value: fn(&Run) -> f64| -> Estimate { mean(runs.iter().map(value)) };
    let regrets: Vec<_> = runs.iter().map(|run| &run.regrets[..]).collect();

    let p95 = pooled_quantile(&regrets, 0.95);
    let run_p95s = regrets.iter().map(|regrets| percentiles(regrets.iter().copied())[95]);
    let mean_regret = mean_of(|run| {
        run.regrets.iter().copied().map(f64::from).sum::<f64>() / run.regrets.len() as f64
    });

    Outcome {
        select: select.to_string(),
        regret_p95_ms: p95.value,
        regret_p95_ms_ci95: p95.margin,
        worst_run_p95_ms: run_p95s.fold(0.0, f64::max),
        regret_mean_ms: mean_regret.value,
        regret_mean_ms_ci95: mean_regret.margin,
        round_trip_mean_ms: mean_of(|run| run.total_rtt / run.regrets.len() as f64).value,
        moved: mean_of(|run| run.moves as f64 / run.decisions as f64).value,
        decisions: runs.iter().map(|run| run.decisions).sum(),
        unjudged: runs.iter().map(|run| run.decisions - run.regrets.len()).sum(),
        regret_percentiles: percentiles(runs.iter().flat_map(|run| run.regrets.iter().copied())),
    }
}

fn run_once(
    model: &LatencyModel,
    sites: &[Arc<Site>],
    config: &Arc<model::Service>,
    policies: Policies,
    seed: u64,
) -> Result<Run, String> {
    let mut hosts: Vec<_> = (0..model.slices[0].hosts()).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut hosts);
    let (site_hosts, client_hosts) = hosts.split_at(sites.len());

    let site_names: Vec<_> = sites.iter().map(|site| site.name.clone()).collect();
    let table = Arc::new(LatencyTable::new(site_names.clone(), 2 * client_hosts.len(), 0));
    let import = table.importer(&site_names);
    let mut db = ClientDb::default();
    db.enable_latency(Arc::clone(&table), &Latency::default(), sites);
    db.last_endpoints = Some(Arc::new(LastEndpointTable::new(0)));

    let states = vec![EndpointState::UNCHECKED; sites.len()];
    let counters = Arc::new(AnswerCounters::new(sites.len(), 1));
    let service = Service::new(Arc::clone(config), &states, policies, counters, Arc::new(db));
    let mut steerer = Steerer::simulation(seed);

    let mut run = Run::default();
    let unmeasured = ClientState { measurements: vec![0; sites.len()], last_site: None };
    let mut clients = vec![unmeasured; client_hosts.len()];
    for (slice, (previous, current)) in (0..).zip(model.slices.iter().zip(&model.slices[1..])) {
        let measured_at = slice * SLICE_SECONDS;
        let now_ms = u64::from(measured_at + SLICE_SECONDS) * 1000;

        for (group, (&host, client)) in client_hosts.iter().zip(&mut clients).enumerate() {
            for (word, &site_host) in client.measurements.iter_mut().zip(site_hosts) {
                if let Some(rtt_ms) = previous.get(site_host, host) {
                    let microseconds = (rtt_ms * 1000.0) as u32;
                    *word =
                        RttMeasurement { microseconds, reach: Reach::Full, measured_at }.to_word();
                }
            }
            import((resolver(group).group(), 0, client.measurements.clone()));

            let (site, _) = decide(&mut steerer, &service, group, now_ms)?;
            run.decisions += 1;
            if client.last_site.replace(site).is_some_and(|last| last != site) {
                run.moves += 1;
            }

            if let Some(rtt_ms) = current.get(site_hosts[site], host) {
                let all_rtts = site_hosts.iter().filter_map(|&other| current.get(other, host));
                run.regrets.push(rtt_ms - all_rtts.fold(rtt_ms, f32::min));
                run.total_rtt += f64::from(rtt_ms);
            }
        }
    }

    if run.regrets.is_empty() {
        return Err("the matrices have no RTTs to judge a decision by".into());
    }
    Ok(run)
}
