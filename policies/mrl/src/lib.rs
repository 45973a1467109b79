//! Minimum residual load (Colajanni and Yu): picks the endpoint with the fewest expected remaining
//! requests relative to its capacity. These come from its unexpired answers and its current
//! sessions.

use serde::Deserialize;
use windrose_sdk::{Bins, Pool, Query, Select, Settings, calm_capacities, policy};

#[derive(Default, Deserialize)]
struct Mrl {
    #[serde(skip)]
    bins: Bins,
    #[serde(skip)]
    capacities: Vec<Option<f64>>,
}

impl Select for Mrl {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        self.bins.configure(settings);
        Ok(())
    }

    fn update(&mut self, pool: &Pool) {
        let session = pool.metrics_named("demand.session").sum::<f64>();
        self.bins.update(pool, |endpoint| {
            Some(
                endpoint.metric("demand.outstanding")?
                    + endpoint.metric("demand.carried")? * session,
            )
        });
        self.capacities = calm_capacities(pool);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let answer = self.bins.begin(query);
        self.bins.pick(query, answer, |position, level| {
            Some((level + answer.rate * answer.ttl) / self.capacities[position]?)
        })
    }
}

policy!(select = Mrl);
