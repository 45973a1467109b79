//! Spreading requests, and not answers, over endpoints.

use crate::{Endpoint, Pool, Query, Settings};

/// The TTL that is reckoned with until one has been seen.
const USUAL_TTL: f64 = 60.0;
const LONGEST_TTL: u32 = 1200;

impl Pool {
    /// The values of the pool's metrics with this name.
    pub fn metrics_named(&self, name: &str) -> impl Iterator<Item = f64> {
        self.metrics.iter().filter(move |it| it.name == name).map(|it| it.value)
    }

    /// Each endpoint's capacity over the largest. Unless all have one, their weights stand in.
    pub fn relative_capacities(&self) -> Vec<f64> {
        let given: Option<Vec<_>> =
            self.endpoints.iter().map(|it| it.capacity.filter(|&it| it > 0.0)).collect();
        let sizes =
            given.unwrap_or_else(|| self.endpoints.iter().map(|it| it.weight.into()).collect());
        let largest = sizes.iter().fold(0.0, |largest, &it| it.max(largest));
        sizes.iter().map(|it| it / largest).collect()
    }
}

/// The requests that answers have committed to each endpoint: an answer adds its client group's
/// demand times its TTL.
///
/// The host's figures cover all cores, and come a moment late. Until the next ones, each pick is
/// added here as if every core had made one like it.
#[derive(Default)]
pub struct Bins {
    levels: Vec<f64>,
    cores: f64,
    /// On the TTL.
    bounds: (u32, u32),
    /// The demand that a group of which nothing is known is taken to have.
    usual_rate: f64,
    /// The latest pick, with its group's demand. Its TTL is known only at the next.
    latest: Option<(Option<usize>, f64)>,
    /// What recent answers have added.
    usual_requests: Option<f64>,
}

/// What the answer in hand will send.
#[derive(Clone, Copy, Debug)]
pub struct Commitment {
    /// Requests a second.
    pub rate: f64,
    /// Seconds. It is a guess unless the TTL is constant.
    pub ttl: f64,
    /// Whether the service has a constant TTL.
    pub is_constant: bool,
}

impl Bins {
    /// Call it in `configure`.
    pub fn configure(&mut self, settings: &Settings) {
        self.cores = settings.cores.into();
        self.bounds = settings.ttl_bounds(1, LONGEST_TTL);
    }

    /// Call it in `update`, with what gives an endpoint's level by the host's figures.
    pub fn update(&mut self, pool: &Pool, level: impl Fn(&Endpoint) -> Option<f64>) {
        self.levels = pool.endpoints.iter().map(|it| level(it).unwrap_or(0.0)).collect();
        let slices: Vec<_> = pool.metrics_named("demand.slice").collect();
        self.usual_rate = slices.get(slices.len() / 2).copied().unwrap_or(1.0);
        self.latest.iter_mut().for_each(|(position, _)| *position = None);
    }

    /// Begins a pick: reads the client group's demand, and foresees the TTL.
    pub fn begin(&mut self, query: &Query) -> Commitment {
        if let Some((position, rate)) = self.latest.filter(|_| query.is_first()) {
            let requests = rate * query.previous_ttl().map_or(USUAL_TTL, f64::from);
            position.into_iter().for_each(|at| self.levels[at] += requests * self.cores);
            self.usual_requests =
                Some(self.usual_requests.map_or(requests, |old| old + 0.2 * (requests - old)));
        }
        let (rate, (min, max)) =
            (query.client().demand().map_or(self.usual_rate, |it| it.rate), self.bounds);
        // A TTL policy that goes by demand makes answers weigh much the same.
        let ttl = self
            .usual_requests
            .map_or(USUAL_TTL, |requests| requests / rate)
            .max(min.into())
            .min(max.into());
        Commitment { rate, ttl, is_constant: min == max }
    }

    /// By position.
    pub fn levels(&self) -> &[f64] {
        &self.levels
    }

    /// Ends a pick, with the endpoint of the lowest `cost`. That is given a position and its level.
    /// An endpoint that has none is passed over, unless all are.
    pub fn pick(
        &mut self,
        query: &mut Query,
        answer: Commitment,
        cost: impl Fn(usize, f64) -> Option<f64>,
    ) -> usize {
        // Cores that have nothing to go by must not all begin with the same endpoint.
        let (count, start) = (self.levels.len(), query.random().below(self.levels.len()));
        let open = (start..count).chain(0..start).filter(|&at| !query.is_picked(at));
        let costs = open.map(|at| (at, cost(at, self.levels[at]).unwrap_or(f64::INFINITY)));
        let position = costs.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |it| it.0);
        if query.is_first() {
            self.latest = Some((Some(position), answer.rate));
        }
        position
    }
}

/// For each endpoint, its capacity over the largest; none if it is in alarm while another is not.
pub fn calm_capacities(pool: &Pool) -> Vec<Option<f64>> {
    let are_all_alarmed = pool.endpoints.iter().all(|it| it.alarm);
    let capacities = pool.relative_capacities().into_iter().zip(&pool.endpoints);
    capacities.map(|(capacity, it)| (are_all_alarmed || !it.alarm).then_some(capacity)).collect()
}
