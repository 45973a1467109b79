use serde::Deserialize;
use windrose_sdk::{Endpoint, Pool, Query, Select, WeightedChoice, policy};

/// Picks by weight among the endpoints that are not overloaded.
#[derive(Deserialize)]
struct Policy {
    /// A parameter: `--param max_load=200`. Without it, no load is too high.
    max_load: Option<f64>,
    /// Fields that are not parameters are skipped.
    #[serde(skip)]
    choice: WeightedChoice,
}

impl Select for Policy {
    /// Runs when the pool has changed. The pool holds only the eligible endpoints.
    fn update(&mut self, pool: &Pool) {
        let max_load = self.max_load.unwrap_or(f64::INFINITY);
        let weight = |endpoint: &Endpoint| {
            if endpoint.load > max_load { 0.0 } else { endpoint.weight.into() }
        };
        self.choice = WeightedChoice::new(pool.endpoints.iter().map(weight));
    }

    /// Runs for every query, and returns a position in the pool.
    fn select(&mut self, query: &mut Query) -> usize {
        self.choice.pick(query)
    }
}

policy!(select = Policy);

#[cfg(test)]
mod tests;
