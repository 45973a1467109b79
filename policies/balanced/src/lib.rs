//! Picks the endpoint that will have the most spare capacity when the answer expires.
//!
//! An endpoint's load at that time is what remains of its current sessions, plus the sessions that
//! this answer and its other unexpired answers will have started. The random variation of a load
//! grows with its square root, so a small endpoint needs a larger fraction of its capacity free
//! than a large one. Spare capacity is therefore divided by the square root of the capacity.

use serde::Deserialize;
use windrose_sdk::{Bins, Endpoint, Pool, Query, Select, Settings, policy};

/// Spare capacity is measured up to this fraction above an endpoint's fair share, so only relative
/// capacities need be known. In the simulator, anything from 0.25 to 0.5 does about as well.
const HEADROOM: f64 = 0.4;
/// Loads are predicted for this many seconds beyond the TTL, because the next answer takes time to
/// have an effect.
const LOOKAHEAD: f64 = 30.0;
/// The mean session length in seconds that is assumed if the host gives none.
const DEFAULT_SESSION: f64 = 300.0;

#[derive(Default, Deserialize)]
struct Balanced {
    /// Counts only the picks that the host's metrics do not include yet.
    #[serde(skip)]
    bins: Bins,
    #[serde(skip)]
    endpoints: Vec<Load>,
    #[serde(skip)]
    session: f64,
    #[serde(skip)]
    total: f64,
}

/// The load of one endpoint. Rates are in requests per second.
struct Load {
    /// The capacity divided by the largest capacity.
    capacity: f64,
    carried: f64,
    assigned: f64,
    /// The mean seconds that its unexpired answers have left.
    remaining: f64,
    /// The predicted load when the current answer expires, not counting that answer.
    predicted: f64,
}

impl Select for Balanced {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        self.bins.configure(settings);
        Ok(())
    }

    fn update(&mut self, pool: &Pool) {
        self.bins.update(pool, |_| None);
        self.session = pool.metrics_named("demand.session").next().unwrap_or(DEFAULT_SESSION);
        let load = |(endpoint, capacity): (&Endpoint, f64)| {
            let metric = |name| endpoint.metric(name).unwrap_or(0.0);
            let assigned = endpoint.assigned_demand.unwrap_or(0.0);
            let remaining = (metric("demand.outstanding") / assigned).max(1e-3);
            Load {
                capacity,
                carried: metric("demand.carried"),
                assigned,
                remaining,
                predicted: 0.0,
            }
        };
        self.endpoints = pool.endpoints.iter().zip(pool.relative_capacities()).map(load).collect();
        // The service's total would count the other family's demand too.
        self.total = self.endpoints.iter().map(|load| load.carried).sum();
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let answer = self.bins.begin(query);
        let session = self.session;
        let horizon = answer.ttl + LOOKAHEAD;
        // The fraction of sessions that are still running after this many seconds.
        let surviving = |seconds: f64| (-seconds / session).exp();
        let kept = surviving(horizon);

        let mut loads = HEADROOM * self.total;
        let mut capacities = 0.0;
        for (load, committed) in self.endpoints.iter_mut().zip(self.bins.levels()) {
            // The model assumes that answers expire at an even rate, while their sessions also end.
            let decay_rate = 1.0 + session / load.remaining;
            load.predicted = load.carried * kept
                + load.assigned * (1.0 - surviving(horizon * decay_rate)) / decay_rate
                + committed / session;
            loads += load.predicted;
            capacities += load.capacity;
        }

        self.bins.pick(query, answer, |position, _| {
            let Load { capacity, predicted, .. } = self.endpoints[position];
            let added = answer.rate
                * (1.0 - surviving(answer.ttl * if answer.is_constant { 1.0 } else { capacity }));
            Some((predicted + added - loads * capacity / capacities) / capacity.sqrt())
        })
    }
}

policy!(select = Balanced);
