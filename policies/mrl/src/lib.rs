//! Minimum residual load (Colajanni and Yu): picks the endpoint with the fewest requests still to
//! come for its capacity, from unexpired answers and from the sessions that it has.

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
        self.bins.update(pool, |it| {
            Some(it.metric("demand.outstanding")? + it.metric("demand.carried")? * session)
        });
        self.capacities = calm_capacities(pool);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let answer = self.bins.begin(query);
        self.bins.pick(query, answer, |at, level| {
            Some((level + answer.rate * answer.ttl) / self.capacities[at]?)
        })
    }
}

policy!(select = Mrl);
