//! How well policies spread a load that caches hide from the name server.

mod clients;
mod server;

use serde::Serialize;
use windrose_model::SteeringRule;

use self::clients::Clients;
use self::server::Server;
use crate::Cast;
use crate::cast::made_up_service;
use crate::input::load::LoadModel;
use crate::runs::{mean_and_margin, percentiles, repeat};

/// An endpoint whose utilisation is above this is overloaded.
pub const OVERLOAD: f64 = 0.96;
/// Utilisation is taken over so many seconds.
pub const WINDOW: u32 = 16;
/// The server and the clients start from nothing, and nothing is measured for this long.
const WARM_UP: u32 = 1800;

/// Each figure is the mean of the runs, and each `_ci95` is half its confidence interval.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub select: String,
    pub ttl: String,
    /// The share of time in which no endpoint is overloaded.
    pub not_overloaded: f64,
    pub not_overloaded_ci95: Option<f64>,
    pub resolutions_per_hour: f64,
    pub resolutions_per_hour_ci95: Option<f64>,
    /// Of the answers that resolvers hold at a moment.
    pub mean_ttl: f64,
    /// The share of requests that went to an endpoint which had failed.
    pub failed: f64,
    pub failed_ci95: Option<f64>,
    /// Of the highest utilisation among the endpoints, from 0 to 100.
    pub peak_percentiles: Vec<f64>,
    /// That utilisation in each window of the first run.
    #[serde(skip)]
    pub peaks: Vec<f32>,
}

#[derive(Default)]
struct Run {
    peaks: Vec<f32>,
    ttls: Vec<f64>,
    requests: f64,
    failed: f64,
}

/// One second's requests.
struct Second {
    by_endpoint: Vec<f64>,
    by_group: Vec<f64>,
    failed: f64,
}

/// `done` is called after each run.
pub fn simulate(
    model: &LoadModel,
    rules: &[SteeringRule; 2],
    cast: &mut Cast,
    done: &(dyn Fn() + Sync),
) -> Result<Outcome, String> {
    Clients::check_size(model)?;
    let least = model.capacities.iter().fold(f64::INFINITY, |least, &it| it.min(least));
    let service = made_up_service(rules, model.capacities.len(), |index, endpoint| {
        endpoint.capacity = Some(model.capacities[index]);
        endpoint.weight = (100.0 * model.capacities[index] / least).round().min(1e6) as u32;
    })?;
    let policies = cast.bind_both(&service, model.cores as usize)?;
    let mut runs = repeat(model.runs, model.seed, done, |seed| {
        play(
            model,
            Clients::new(model, seed),
            Server::new(model, &service, policies.clone(), !seed),
        )
    })?;

    let figure = |of: &dyn Fn(&Run) -> f64| mean_and_margin(runs.iter().map(of));
    let calm = figure(&|run| {
        run.peaks.iter().filter(|&&it| f64::from(it) <= OVERLOAD).count() as f64
            / run.peaks.len() as f64
    });
    let resolutions = figure(&|run| run.ttls.len() as f64 * 3600.0 / f64::from(model.seconds));
    // An answer is held for its TTL, so a moment is that much more likely to find it.
    let ttl = figure(&|run| {
        run.ttls.iter().map(|it| it * it).sum::<f64>() / run.ttls.iter().sum::<f64>().max(1.0)
    });
    let failed = figure(&|run| run.failed / run.requests.max(1.0));
    Ok(Outcome {
        select: rules[0].to_string(),
        ttl: rules[1].to_string(),
        not_overloaded: calm.0,
        not_overloaded_ci95: calm.1,
        resolutions_per_hour: resolutions.0,
        resolutions_per_hour_ci95: resolutions.1,
        mean_ttl: ttl.0,
        failed: failed.0,
        failed_ci95: failed.1,
        peak_percentiles: percentiles(runs.iter().flat_map(|run| run.peaks.iter().copied())),
        peaks: runs.swap_remove(0).peaks,
    })
}

fn play(model: &LoadModel, mut clients: Clients, mut server: Server) -> Result<Run, String> {
    let (mut run, mut window) = (Run::default(), vec![0.0; model.capacities.len()]);
    for now in 0..WARM_UP + model.seconds {
        let measured = now.checked_sub(WARM_UP);
        let mut is_dead = vec![false; window.len()];
        for failure in model
            .failures
            .iter()
            .filter(|it| measured.is_some_and(|at| (it.from..it.until).contains(&at)))
        {
            is_dead[failure.index] = true;
        }
        clients.gather_crowds(measured);
        let second = clients.play_second(now, &is_dead, |group, now_ms| {
            let (endpoint, ttl) = server.ask(group, now_ms)?;
            run.ttls.extend(measured.map(|_| f64::from(ttl.max(model.min_ttl))));
            Ok((endpoint, ttl))
        })?;
        if let Some(at) = measured {
            run.requests += second.by_group.iter().sum::<f64>() + second.failed;
            run.failed += second.failed;
            window.iter_mut().zip(&second.by_endpoint).for_each(|(sum, requests)| *sum += requests);
            if (at + 1) % WINDOW == 0 {
                let utilisations = window
                    .iter_mut()
                    .zip(&model.capacities)
                    .map(|(sum, capacity)| std::mem::take(sum) / capacity);
                run.peaks.push((utilisations.fold(0.0, f64::max) / f64::from(WINDOW)) as f32);
            }
        }
        server.pass_second(now + 1, second, &is_dead, &clients);
    }
    Ok(run)
}
