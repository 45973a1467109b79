//! Simulates how well policies spread a load that caches hide from the name server.

mod clients;
mod server;

use serde::Serialize;
use windrose_model::SteeringRule;

use self::clients::Clients;
use self::server::Server;
use crate::PolicyLoader;
use crate::input::load::LoadModel;
use crate::loader::synthetic_service;
use crate::runs::repeat;
use crate::statistics::{mean, percentiles};

/// An endpoint whose utilisation is above this is overloaded.
pub const OVERLOAD: f64 = 0.96;
/// Utilisation is measured in windows of this many seconds.
pub const WINDOW: u32 = 16;
/// The server and the clients start cold, so nothing is measured for this long.
const WARM_UP_SECONDS: u32 = 1800;

/// The result of one pair of rules.
///
/// Each value is the mean of the runs, and each `_ci95` field is half the width of its 95%
/// confidence interval.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub select: String,
    pub ttl: String,
    /// The share of time in which no endpoint is overloaded.
    pub not_overloaded: f64,
    pub not_overloaded_ci95: Option<f64>,
    pub resolutions_per_hour: f64,
    pub resolutions_per_hour_ci95: Option<f64>,
    /// The mean TTL of the answers that resolvers have cached at any moment.
    pub mean_ttl: f64,
    /// The share of requests that went to an endpoint which was down.
    pub failed: f64,
    pub failed_ci95: Option<f64>,
    /// The percentiles from 0 to 100 of the highest utilisation among the endpoints.
    pub peak_percentiles: Vec<f64>,
    /// That utilisation in each window of the first run.
    #[serde(skip)]
    pub peaks: Vec<f32>,
}

#[derive(Default)]
struct Run {
    /// The highest utilisation among the endpoints in each window.
    peaks: Vec<f32>,
    /// How long each answer was cached.
    ttls: Vec<f64>,
    requests: f64,
    failed: f64,
}

impl Run {
    fn share_not_overloaded(&self) -> f64 {
        let windows = self.peaks.iter().filter(|&&peak| f64::from(peak) <= OVERLOAD).count();
        windows as f64 / self.peaks.len() as f64
    }

    /// Each TTL is weighted by itself, since that is how long its answer stays cached.
    fn mean_cached_ttl(&self) -> f64 {
        let weighted: f64 = self.ttls.iter().map(|ttl| ttl * ttl).sum();
        weighted / self.ttls.iter().sum::<f64>().max(1.0)
    }
}

/// Simulates one pair of `select` and `ttl` rules. `on_run_done` is called after each run.
pub fn simulate(
    model: &LoadModel,
    rules: &[SteeringRule; 2],
    loader: &mut PolicyLoader,
    on_run_done: &(dyn Fn() + Sync),
) -> Result<Outcome, String> {
    Clients::check_size(model)?;

    let min_capacity = model.capacities.iter().copied().fold(f64::INFINITY, f64::min);
    let service = synthetic_service(rules, model.capacities.len(), |index, endpoint| {
        let capacity = model.capacities[index];
        endpoint.capacity = Some(capacity);
        endpoint.weight = (100.0 * capacity / min_capacity).round().min(1e6) as u32;
    })?;
    let policies = loader.bind_all(&service, model.cores as usize)?;

    let mut runs = repeat(model.runs, model.seed, on_run_done, |seed| {
        let clients = Clients::new(model, seed);
        let server = Server::new(model, &service, policies.clone(), !seed);
        run_once(model, clients, server)
    })?;

    let not_overloaded = mean(runs.iter().map(Run::share_not_overloaded));
    let resolutions =
        mean(runs.iter().map(|run| run.ttls.len() as f64 * 3600.0 / f64::from(model.seconds)));
    let failed = mean(runs.iter().map(|run| run.failed / run.requests.max(1.0)));

    Ok(Outcome {
        select: rules[0].to_string(),
        ttl: rules[1].to_string(),
        not_overloaded: not_overloaded.value,
        not_overloaded_ci95: not_overloaded.margin,
        resolutions_per_hour: resolutions.value,
        resolutions_per_hour_ci95: resolutions.margin,
        mean_ttl: mean(runs.iter().map(Run::mean_cached_ttl)).value,
        failed: failed.value,
        failed_ci95: failed.margin,
        peak_percentiles: percentiles(runs.iter().flat_map(|run| run.peaks.iter().copied())),
        peaks: runs.swap_remove(0).peaks,
    })
}

fn run_once(model: &LoadModel, mut clients: Clients, mut server: Server) -> Result<Run, String> {
    let mut run = Run::default();
    let mut window_requests = vec![0.0; model.capacities.len()];

    for now in 0..WARM_UP_SECONDS + model.seconds {
        let measured_second = now.checked_sub(WARM_UP_SECONDS);
        let mut is_down = vec![false; model.capacities.len()];
        if let Some(second) = measured_second {
            for failure in &model.failures {
                is_down[failure.index] |= (failure.from..failure.until).contains(&second);
            }
            clients.update_crowds(second);
        }

        let traffic = clients.run_second(now, &is_down, |group, now_ms| {
            let (endpoint, ttl) = server.resolve(group, now_ms)?;
            if measured_second.is_some() {
                run.ttls.push(ttl.max(model.min_ttl).into());
            }
            Ok((endpoint, ttl))
        })?;

        if let Some(second) = measured_second {
            run.requests += traffic.by_group.iter().sum::<f64>() + traffic.failed;
            run.failed += traffic.failed;
            for (total, requests) in window_requests.iter_mut().zip(&traffic.by_endpoint) {
                *total += requests;
            }

            if (second + 1) % WINDOW == 0 {
                run.peaks.push(peak_utilisation(&window_requests, &model.capacities));
                window_requests.fill(0.0);
            }
        }

        server.end_second(now + 1, traffic, &is_down, &clients);
    }
    Ok(run)
}

fn peak_utilisation(window_requests: &[f64], capacities: &[f64]) -> f32 {
    let busy_seconds =
        window_requests.iter().zip(capacities).map(|(requests, capacity)| requests / capacity);

    (busy_seconds.fold(0.0, f64::max) / f64::from(WINDOW)) as f32
}
