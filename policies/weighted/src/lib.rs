//! Picks at random, in proportion to the endpoints' weights.

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Select, WeightedChoice, policy};

#[derive(Deserialize)]
struct Weighted {
    #[serde(skip)]
    choice: WeightedChoice,
}

impl Select for Weighted {
    fn update(&mut self, pool: &Pool) {
        self.choice =
            WeightedChoice::new(pool.endpoints.iter().map(|endpoint| endpoint.weight.into()));
    }

    fn select(&mut self, query: &mut Query) -> usize {
        self.choice.pick(query)
    }
}

policy!(select = Weighted);
