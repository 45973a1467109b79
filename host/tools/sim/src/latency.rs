//! How close to the best site a policy comes, when it knows only earlier round trips.

use std::sync::Arc;

use serde::Serialize;
use windrose_clients::{Figure, Latencies, Reach, Recent, World};
use windrose_model::{self as model, DEFAULT_TTL, Latency, Site, SteeringRule};
use windrose_steer::{EndpointState, Policies, Service, Steerer, Tally};

use crate::cast::made_up_service;
use crate::runs::{ask, mean_and_margin, percentiles, pooled_quantile, repeat, resolver};
use crate::{Cast, Matrix};

/// The time between slices, which is how often the server measures by default.
const SLICE_SECONDS: u32 = 3600;

pub struct Replay {
    /// In time order.
    pub slices: Vec<Matrix>,
    pub sites: usize,
    /// Each draws other sites.
    pub runs: u32,
    pub seed: u32,
}

/// Regret is the round trip to the site that was picked, less that to the best. Each figure is over
/// all runs, and each `_ci95` is half its confidence interval.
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
    /// Those of all runs. One for a site that has no figure in its slice cannot be judged.
    pub decisions: usize,
    pub unjudged: usize,
    /// From 0 to 100, over all runs.
    pub regret_percentiles: Vec<f64>,
}

#[derive(Default)]
struct Run {
    regrets: Vec<f32>,
    round_trips: f64,
    moves: usize,
    decisions: usize,
}

/// `done` is called after each run.
pub fn simulate(
    replay: &Replay,
    select: &SteeringRule,
    cast: &mut Cast,
    done: &(dyn Fn() + Sync),
) -> Result<Outcome, String> {
    let [first, _, ..] = &replay.slices[..] else {
        return Err(
            "a decision goes by earlier slices only, so it takes two matrices or more".into()
        );
    };
    if replay.sites >= first.hosts() {
        return Err(format!(
            "{} hosts leave no clients beside {} sites; lower --sites",
            first.hosts(),
            replay.sites
        ));
    }
    let site = |id| Arc::new(Site { id, name: format!("s{id}"), ..Site::default() });
    let sites: Vec<_> = (0..replay.sites as u32).map(site).collect();
    let rules = [select.clone(), SteeringRule::Constant(DEFAULT_TTL)];
    let service = made_up_service(&rules, sites.len(), |index, it| {
        it.site = Some(Arc::clone(&sites[index]))
    })?;
    let policies = cast.bind_both(&service, 1)?;
    let runs = repeat(replay.runs, replay.seed, done, |seed| {
        play(replay, &sites, &service, policies.clone(), seed)
    })?;

    let figure = |of: &dyn Fn(&Run) -> f64| mean_and_margin(runs.iter().map(of));
    let tail = pooled_quantile(&Vec::from_iter(runs.iter().map(|run| &run.regrets[..])), 0.95);
    let worst =
        runs.iter().map(|run| percentiles(run.regrets.iter().copied())[95]).fold(0.0, f64::max);
    let mean = figure(&|run| {
        run.regrets.iter().map(|&it| f64::from(it)).sum::<f64>() / run.regrets.len() as f64
    });
    Ok(Outcome {
        select: select.to_string(),
        regret_p95_ms: tail.0,
        regret_p95_ms_ci95: tail.1,
        worst_run_p95_ms: worst,
        regret_mean_ms: mean.0,
        regret_mean_ms_ci95: mean.1,
        round_trip_mean_ms: figure(&|run| run.round_trips / run.regrets.len() as f64).0,
        moved: figure(&|run| run.moves as f64 / run.decisions as f64).0,
        decisions: runs.iter().map(|run| run.decisions).sum(),
        unjudged: runs.iter().map(|run| run.decisions - run.regrets.len()).sum(),
        regret_percentiles: percentiles(runs.iter().flat_map(|run| run.regrets.iter().copied())),
    })
}

fn play(
    replay: &Replay,
    sites: &[Arc<Site>],
    config: &Arc<model::Service>,
    policies: Policies,
    seed: u64,
) -> Result<Run, String> {
    let mut hosts = Vec::from_iter(0..replay.slices[0].hosts());
    fastrand::Rng::with_seed(seed).shuffle(&mut hosts);
    let (at_sites, clients) = hosts.split_at(sites.len());
    let names: Vec<_> = sites.iter().map(|it| it.name.clone()).collect();
    let (mut world, table) =
        (World::default(), Arc::new(Latencies::new(names.clone(), 2 * clients.len(), 0)));
    world.measure(Arc::clone(&table), &Latency::default(), sites);
    world.recent = Some(Arc::new(Recent::new(0)));
    let (states, tally) =
        (vec![EndpointState::UNCHECKED; sites.len()], Arc::new(Tally::new(sites.len(), 1)));
    let service = Service::new(Arc::clone(config), &states, policies, tally, Arc::new(world));

    let (mut run, mut steerer, import) =
        (Run::default(), Steerer::simulation(seed), table.importer(&names));
    let mut known = vec![(vec![0; sites.len()], None); clients.len()];
    for (number, (before, now)) in (0..).zip(replay.slices.iter().zip(&replay.slices[1..])) {
        for (group, (&client, (words, last_pick))) in clients.iter().zip(&mut known).enumerate() {
            for (word, &site) in words.iter_mut().zip(at_sites) {
                let figure = |time: f32| Figure {
                    microseconds: (time * 1000.0) as u32,
                    reach: Reach::Full,
                    measured: number * SLICE_SECONDS,
                };
                *word = before.get(site, client).map_or(*word, |it| figure(it).to_word());
            }
            import((resolver(group).group(), 0, words.clone()));
            let (pick, _) =
                ask(&mut steerer, &service, group, u64::from((number + 1) * SLICE_SECONDS) * 1000)?;
            run.decisions += 1;
            run.moves += usize::from(last_pick.replace(pick).is_some_and(|it| it != pick));
            if let Some(time) = now.get(at_sites[pick], client) {
                run.regrets.push(
                    time - at_sites
                        .iter()
                        .filter_map(|&site| now.get(site, client))
                        .fold(time, f32::min),
                );
                run.round_trips += f64::from(time);
            }
        }
    }
    if run.regrets.is_empty() {
        Err("the matrices have no figures to judge a decision by".into())
    } else {
        Ok(run)
    }
}
