//! Picks the endpoint with the lowest load.
//!
//! Load is measured only once a check interval, so always taking the very lowest would swing all
//! traffic between endpoints that differ by noise. Those within `tolerance` of the lowest count
//! as equal, and share by weight.

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Select, Settings, WeightedChoice, not_negative, policy};

#[derive(Deserialize)]
#[serde(default)]
struct LeastLoad {
    /// How far above the lowest load still counts as equal, as a fraction of that load.
    tolerance: f64,
    #[serde(skip)]
    lightest: WeightedChoice,
}

impl Default for LeastLoad {
    fn default() -> Self {
        Self { tolerance: 0.2, lightest: WeightedChoice::default() }
    }
}

impl Select for LeastLoad {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        not_negative(&[("tolerance", self.tolerance)])
    }

    fn update(&mut self, pool: &Pool) {
        let lowest =
            pool.endpoints.iter().map(|endpoint| endpoint.load).fold(f64::INFINITY, f64::min);
        let limit = lowest * (1.0 + self.tolerance);
        let weights = pool
            .endpoints
            .iter()
            .map(|endpoint| if endpoint.load <= limit { endpoint.weight } else { 0 });
        self.lightest = WeightedChoice::new(weights.map(f64::from));
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let position = self.lightest.pick(query);
        if !query.is_picked(position) {
            return position;
        }
        let next = query.unpicked().min_by(|(_, a), (_, b)| a.load.total_cmp(&b.load));
        next.map_or(position, |(position, _)| position)
    }
}

policy!(select = LeastLoad);
