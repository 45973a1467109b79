//! Helpers for policies that balance requests, instead of DNS answers, across endpoints.

use crate::{Endpoint, Pool, Query, Settings};

/// The TTL in seconds that is assumed until a real one has been seen.
const DEFAULT_TTL: f64 = 60.0;
/// The upper bound on the TTL that is assumed if the service sets none.
const DEFAULT_MAX_TTL: u32 = 1200;

impl Pool {
    /// The values of the pool's metrics with this name.
    pub fn metrics_named(&self, name: &str) -> impl Iterator<Item = f64> {
        self.metrics.iter().filter(move |metric| metric.name == name).map(|metric| metric.value)
    }

    /// Each endpoint's capacity divided by the largest. Weights are used instead unless every
    /// endpoint has a capacity.
    pub fn relative_capacities(&self) -> Vec<f64> {
        let positive_capacity =
            |endpoint: &Endpoint| endpoint.capacity.filter(|&capacity| capacity > 0.0);
        let configured: Option<Vec<_>> = self.endpoints.iter().map(positive_capacity).collect();
        let sizes = configured.unwrap_or_else(|| {
            self.endpoints.iter().map(|endpoint| endpoint.weight.into()).collect()
        });

        let largest = sizes.iter().fold(0.0, |largest, &size| size.max(largest));
        sizes.iter().map(|size| size / largest).collect()
    }
}

/// The requests that answers have committed to each endpoint: an answer adds its client group's
/// demand times its TTL.
///
/// The host's metrics cover all workers, but lag slightly. Until the next update, each pick is
/// added here as if every worker had made the same pick.
#[derive(Default)]
pub struct Bins {
    levels: Vec<f64>,
    workers: f64,
    /// The minimum and maximum TTL.
    ttl_bounds: (u32, u32),
    /// The demand that is assumed for an unknown client group.
    default_rate: f64,
    /// The position of the last pick, and its client group's demand. Its TTL is known only at the
    /// next pick. The position is cleared when the pool changes.
    last_pick: Option<(Option<usize>, f64)>,
    /// A moving average of the requests that recent answers have committed.
    mean_requests: Option<f64>,
}

/// The traffic that the current answer is expected to send to its endpoint.
#[derive(Clone, Copy, Debug)]
pub struct Commitment {
    /// The client group's demand, in requests per second.
    pub rate: f64,
    /// The TTL in seconds. It is an estimate unless the TTL is constant.
    pub ttl: f64,
    /// Whether the service has a constant TTL.
    pub is_constant: bool,
}

impl Bins {
    /// Reads the number of workers and the TTL bounds. Call it in `configure`.
    pub fn configure(&mut self, settings: &Settings) {
        self.workers = settings.cores.into();
        self.ttl_bounds = settings.ttl_bounds(1, DEFAULT_MAX_TTL);
    }

    /// Resets the levels. Call it in `update`. `level` computes an endpoint's level from the host's
    /// metrics.
    pub fn update(&mut self, pool: &Pool, level: impl Fn(&Endpoint) -> Option<f64>) {
        self.levels =
            pool.endpoints.iter().map(|endpoint| level(endpoint).unwrap_or(0.0)).collect();
        let slices: Vec<_> = pool.metrics_named("demand.slice").collect();
        self.default_rate = slices.get(slices.len() / 2).copied().unwrap_or(1.0);
        if let Some((position, _)) = &mut self.last_pick {
            *position = None;
        }
    }

    /// Begins a pick: reads the client group's demand, and estimates the TTL.
    pub fn begin(&mut self, query: &Query) -> Commitment {
        if let Some((position, rate)) = self.last_pick.filter(|_| query.is_first()) {
            let requests = rate * query.previous_ttl().map_or(DEFAULT_TTL, f64::from);
            if let Some(position) = position {
                self.levels[position] += requests * self.workers;
            }
            self.mean_requests =
                Some(self.mean_requests.map_or(requests, |old| old + 0.2 * (requests - old)));
        }

        let rate = query.client().demand().map_or(self.default_rate, |demand| demand.rate);
        let (min, max) = self.ttl_bounds;
        // With a demand-based TTL policy, every answer commits about the same number of requests.
        let ttl = self
            .mean_requests
            .map_or(DEFAULT_TTL, |requests| requests / rate)
            .max(min.into())
            .min(max.into());
        Commitment { rate, ttl, is_constant: min == max }
    }

    /// The requests that are committed to each endpoint, indexed by position in the pool.
    pub fn levels(&self) -> &[f64] {
        &self.levels
    }

    /// Ends a pick, and returns the position of the endpoint with the lowest cost. `cost` is called
    /// with each position and its level. An endpoint whose cost is `None` is skipped, unless that
    /// is true of all.
    pub fn pick(
        &mut self,
        query: &mut Query,
        answer: Commitment,
        cost: impl Fn(usize, f64) -> Option<f64>,
    ) -> usize {
        // Start at a random position, so that workers with equal costs do not all pick the same
        // endpoint.
        let count = self.levels.len();
        let start = query.random().below(count);
        let unpicked = (start..count).chain(0..start).filter(|&at| !query.is_picked(at));
        let costs = unpicked.map(|at| (at, cost(at, self.levels[at]).unwrap_or(f64::INFINITY)));
        let position =
            costs.min_by(|(_, a), (_, b)| a.total_cmp(b)).map_or(0, |(position, _)| position);
        if query.is_first() {
            self.last_pick = Some((Some(position), answer.rate));
        }
        position
    }
}

/// Each endpoint's capacity divided by the largest, or `None` for an endpoint that is in alarm
/// while another is not.
pub fn calm_capacities(pool: &Pool) -> Vec<Option<f64>> {
    let all_in_alarm = pool.endpoints.iter().all(|endpoint| endpoint.alarm);
    let capacities = pool.relative_capacities().into_iter().zip(&pool.endpoints);
    capacities
        .map(|(capacity, endpoint)| (all_in_alarm || !endpoint.alarm).then_some(capacity))
        .collect()
}
