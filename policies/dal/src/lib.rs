//! Dynamically accumulated load (Colajanni and Yu): picks the endpoint that answers have sent the
//! fewest requests relative to its capacity.

use serde::Deserialize;
use windrose_sdk::{Bins, Pool, Query, Select, Settings, calm_capacities, policy};

#[derive(Default, Deserialize)]
struct Dal {
    #[serde(skip)]
    bins: Bins,
    #[serde(skip)]
    capacities: Vec<Option<f64>>,
}

impl Select for Dal {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        self.bins.configure(settings);
        Ok(())
    }

    fn update(&mut self, pool: &Pool) {
        self.bins.update(pool, |endpoint| endpoint.metric("demand.committed"));
        self.capacities = calm_capacities(pool);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let answer = self.bins.begin(query);
        self.bins.pick(query, answer, |position, level| {
            Some((level + answer.rate * answer.ttl) / self.capacities[position]?)
        })
    }
}

policy!(select = Dal);
