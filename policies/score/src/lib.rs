//! Picks the endpoint with the lowest sum of latency, load, loss, bandwidth and cost, each times
//! its factor. With the default factors the sum reads as milliseconds.

use serde::Deserialize;
use windrose_sdk::{Endpoint, Pool, Query, Select, Settings, Sites, not_negative, policy};

/// For a client with no RTT at all, a site without a location counts as this much slower than those
/// that have one. It is the estimate for half the way round the Earth.
const UNLOCATED_MILLISECONDS: f64 = 300.0;

#[derive(Deserialize)]
#[serde(default)]
struct Score {
    /// The factor for each millisecond of RTT.
    latency: f64,
    load: f64,
    /// The factor for each percent of packet loss.
    loss: f64,
    /// The factor for each percent of utilisation.
    bandwidth: f64,
    cost: f64,
    /// The sum is divided by the endpoint's weight to this power.
    weight: f64,
    /// Endpoints within this fraction of the lowest score share by weight.
    tolerance: f64,
    max_load: Option<f64>,
    #[serde(skip)]
    sites: Sites,
    /// The endpoints that are not full.
    #[serde(skip)]
    entries: Vec<Entry>,
    /// The current client's RTT to each place.
    #[serde(skip)]
    rtts: Vec<Option<f64>>,
    #[serde(skip)]
    confidence: f64,
}

struct Entry {
    position: usize,
    place: usize,
    /// The part of the sum that is the same for all clients.
    base_score: f64,
    discount: f64,
}

impl Default for Score {
    fn default() -> Self {
        Self {
            latency: 1.0,
            load: 1.0,
            loss: 5.0,
            bandwidth: 0.5,
            cost: 1.0,
            weight: 0.0,
            tolerance: 0.1,
            max_load: None,
            sites: Sites::default(),
            entries: Vec::new(),
            rtts: Vec::new(),
            confidence: 1.0,
        }
    }
}

impl Score {
    fn base_score(&self, endpoint: &Endpoint) -> f64 {
        let percent = |share: Option<f64>| 100.0 * share.unwrap_or(0.0).max(0.0);
        self.load * endpoint.load
            + self.loss * percent(endpoint.loss)
            + self.bandwidth * percent(endpoint.utilisation)
            + self.cost * endpoint.cost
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
        let members = places.flat_map(|(place, site)| {
            site.positions.iter().map(move |&position| (position, place))
        });
        let entry = |(position, place): (usize, usize)| {
            let endpoint = &pool.endpoints[position];
            Entry {
                position,
                place,
                base_score: self.base_score(endpoint),
                discount: f64::from(endpoint.weight).powf(-self.weight),
            }
        };
        self.entries = members.map(entry).collect();
        self.rtts = vec![None; self.sites.places().len()];
    }

    fn select(&mut self, query: &mut Query) -> usize {
        if query.is_first() && self.latency > 0.0 {
            self.rtts.clear();
            // If a resolver's RTT says little about its clients, the other terms decide.
            self.confidence = 1.0;
            for estimate in self.sites.estimates(query.client()) {
                self.confidence =
                    self.confidence.min(estimate.and_then(|rtt| rtt.confidence).unwrap_or(1.0));
                self.rtts.push(estimate.map(|rtt| rtt.milliseconds));
            }

            let places = self.sites.places();
            if self.rtts.iter().all(Option::is_none)
                && places.iter().any(|place| place.point.is_some())
            {
                for (rtt, place) in self.rtts.iter_mut().zip(places) {
                    *rtt = Some(if place.point.is_some() { 0.0 } else { UNLOCATED_MILLISECONDS });
                }
            }
        }

        // A site without an RTT counts as the slowest, so that it gains no advantage.
        let unknown = self.rtts.iter().flatten().fold(0.0, |longest, &rtt| rtt.max(longest));
        let score = |entry: &Entry| {
            (entry.base_score
                + self.latency * self.confidence * self.rtts[entry.place].unwrap_or(unknown))
                * entry.discount
        };
        let limit =
            self.entries.iter().map(score).fold(f64::INFINITY, f64::min) * (1.0 + self.tolerance);
        let best =
            self.entries.iter().filter(|entry| score(entry) <= limit).map(|entry| entry.position);
        // Returning a position that is already picked ends the reply.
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
            let rtt = |milliseconds| RoundTrip { milliseconds, age: 1, partial: false, confidence };
            harness.client.latency = [(0, rtt(10.0)), (1, rtt(80.0))].into();
            harness.pick()
        };
        assert_eq!([None, Some(0.9), Some(0.3)].map(pick), [0, 0, 1]);
    }
}
