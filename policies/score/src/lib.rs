//! Picks the endpoint with the lowest sum of latency, load, loss, bandwidth and cost, each times
//! its factor. With the default factors the sum reads as milliseconds.

use serde::Deserialize;
use windrose_sdk::{Endpoint, Pool, Query, Select, Settings, Sites, not_negative, policy};

#[derive(Deserialize)]
#[serde(default)]
struct Score {
    /// For each millisecond.
    latency: f64,
    load: f64,
    /// For each percent of packets.
    loss: f64,
    /// For each percent of utilisation.
    bandwidth: f64,
    cost: f64,
    /// The sum is divided by the endpoint's weight to this power.
    weight: f64,
    /// Endpoints within this fraction of the lowest score share by weight.
    tolerance: f64,
    max_load: Option<f64>,
    #[serde(skip)]
    sites: Sites,
    /// Those that have room.
    #[serde(skip)]
    entries: Vec<Entry>,
    /// By place, for the client in hand.
    #[serde(skip)]
    round_trips: Vec<Option<f64>>,
    #[serde(skip)]
    trust: f64,
}

struct Entry {
    position: usize,
    place: usize,
    /// The part of the sum that is the same for all clients.
    own: f64,
    discount: f64,
}

impl Default for Score {
    fn default() -> Self {
        let (max_load, sites, entries, round_trips) = Default::default();
        let (latency, load, loss, bandwidth, cost, weight) = (1.0, 1.0, 5.0, 0.5, 1.0, 0.0);
        Self {
            latency,
            load,
            loss,
            bandwidth,
            cost,
            weight,
            tolerance: 0.1,
            max_load,
            sites,
            entries,
            round_trips,
            trust: 1.0,
        }
    }
}

impl Score {
    fn own(&self, it: &Endpoint) -> f64 {
        let percent = |share: Option<f64>| 100.0 * share.unwrap_or(0.0).max(0.0);
        self.load * it.load
            + self.loss * percent(it.loss)
            + self.bandwidth * percent(it.utilisation)
            + self.cost * it.cost
    }
}

impl Select for Score {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        not_negative(&[
            ("latency", self.latency),
            ("load", self.load),
            ("loss", self.loss),
            ("bandwidth", self.bandwidth),
            ("cost", self.cost),
            ("weight", self.weight),
            ("tolerance", self.tolerance),
            ("max_load", self.max_load.unwrap_or(0.0)),
        ])
    }

    fn update(&mut self, pool: &Pool) {
        self.sites = Sites::new(pool, self.max_load);
        let places = self.sites.places().iter().enumerate();
        let members = places
            .flat_map(|(place, it)| it.positions.iter().map(move |&position| (position, place)));
        let entry = |(position, place): (usize, usize)| {
            let endpoint = &pool.endpoints[position];
            Entry {
                position,
                place,
                own: self.own(endpoint),
                discount: f64::from(endpoint.weight).powf(-self.weight),
            }
        };
        self.entries = members.map(entry).collect();
        self.round_trips = vec![None; self.sites.places().len()];
    }

    fn select(&mut self, query: &mut Query) -> usize {
        if query.is_first() && self.latency > 0.0 {
            self.round_trips.clear();
            // Where a resolver says little about its clients, the other terms decide.
            self.trust = 1.0;
            for estimate in self.sites.estimates(query.client()) {
                self.trust = self.trust.min(estimate.and_then(|it| it.confidence).unwrap_or(1.0));
                self.round_trips.push(estimate.map(|it| it.milliseconds));
            }
        }
        // A site must not gain by having no figure.
        let unknown = self.round_trips.iter().flatten().fold(0.0, |longest, &it| it.max(longest));
        let score = |it: &Entry| {
            (it.own + self.latency * self.trust * self.round_trips[it.place].unwrap_or(unknown))
                * it.discount
        };
        let limit =
            self.entries.iter().map(score).fold(f64::INFINITY, f64::min) * (1.0 + self.tolerance);
        let best = self.entries.iter().filter(|it| score(it) <= limit).map(|it| it.position);
        // One that is already picked ends the reply.
        query.pick_by_weight(best.clone()).or(best.min()).unwrap_or(self.entries[0].position)
    }
}

policy!(select = Score);

#[cfg(test)]
mod tests {
    use windrose_sdk::testing::{Harness, endpoint, settings};
    use windrose_sdk::{RoundTrip, Site};

    use super::*;

    #[test]
    fn load_decides_where_a_resolver_says_little_about_its_clients() {
        let at = |id: u32, load| Endpoint {
            site: Some(Site { id, name: id.to_string(), location: None }),
            load,
            ..endpoint("")
        };
        let mut harness = Harness::<Score>::for_select(settings("{}")).unwrap();
        harness.update(Pool::new([at(0, 40.0), at(1, 5.0)]));
        let pick = |confidence| {
            let trip =
                |milliseconds| RoundTrip { milliseconds, age: 1, partial: false, confidence };
            harness.client.latency = [(0, trip(10.0)), (1, trip(80.0))].into();
            harness.pick()
        };
        assert_eq!([None, Some(0.9), Some(0.3)].map(pick), [0, 0, 1]);
    }
}
