//! Picks the endpoint that will have the most room when the answer expires.
//!
//! An endpoint's load by then is what is left of its present sessions, with those that this answer
//! and the unexpired ones will have begun. Chance moves a load by its square root, so a small
//! endpoint needs a larger share of its capacity free than a large one. Room is measured in those
//! steps.

use serde::Deserialize;
use windrose_sdk::{Bins, Endpoint, Pool, Query, Select, Settings, policy};

/// Room is the distance to this much above an endpoint's fair share, so that only relative
/// capacities need be known. In the simulator anything from 0.25 to 0.5 does about as well.
const HEADROOM: f64 = 0.4;
/// Loads are foreseen for this many seconds beyond the TTL, as the next answer takes time to act.
const BEYOND: f64 = 30.0;
const USUAL_SESSION: f64 = 300.0;

#[derive(Default, Deserialize)]
struct Balanced {
    /// They hold only the picks that the host's figures do not have yet.
    #[serde(skip)]
    bins: Bins,
    #[serde(skip)]
    endpoints: Vec<Load>,
    #[serde(skip)]
    session: f64,
    #[serde(skip)]
    total: f64,
}

/// Rates are requests a second.
struct Load {
    /// Relative to the largest.
    capacity: f64,
    carried: f64,
    assigned: f64,
    /// The mean seconds that its unexpired answers have left.
    remaining: f64,
    /// For the answer in hand, without it.
    foreseen: f64,
}

impl Select for Balanced {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        self.bins.configure(settings);
        Ok(())
    }

    fn update(&mut self, pool: &Pool) {
        self.bins.update(pool, |_| None);
        self.session = pool.metrics_named("demand.session").next().unwrap_or(USUAL_SESSION);
        let load = |(it, capacity): (&Endpoint, f64)| {
            let (metric, assigned) =
                (|name| it.metric(name).unwrap_or(0.0), it.assigned_demand.unwrap_or(0.0));
            let remaining = (metric("demand.outstanding") / assigned).max(1e-3);
            Load { capacity, carried: metric("demand.carried"), assigned, remaining, foreseen: 0.0 }
        };
        self.endpoints = pool.endpoints.iter().zip(pool.relative_capacities()).map(load).collect();
        // The service's total would count the other family's demand too.
        self.total = self.endpoints.iter().map(|it| it.carried).sum();
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let (answer, session) = (self.bins.begin(query), self.session);
        let (horizon, left) = (answer.ttl + BEYOND, |seconds: f64| (-seconds / session).exp());
        let (kept, mut loads, mut capacities) = (left(horizon), HEADROOM * self.total, 0.0);
        for (it, booked) in self.endpoints.iter_mut().zip(self.bins.levels()) {
            // Its answers are taken to run out evenly, while the sessions that they begin end.
            let pace = 1.0 + session / it.remaining;
            it.foreseen = it.carried * kept
                + it.assigned * (1.0 - left(horizon * pace)) / pace
                + booked / session;
            (loads, capacities) = (loads + it.foreseen, capacities + it.capacity);
        }
        self.bins.pick(query, answer, |position, _| {
            let Load { capacity, foreseen, .. } = self.endpoints[position];
            let added = answer.rate
                * (1.0 - left(answer.ttl * if answer.is_constant { 1.0 } else { capacity }));
            Some((foreseen + added - loads * capacity / capacities) / capacity.sqrt())
        })
    }
}

policy!(select = Balanced);
