//! Picks the site with the lowest round-trip time (RTT) to the client.
//!
//! Measurements are noisy, and a client that changes sites loses its warm caches. So a client group
//! stays where it was last sent until another site is clearly faster.

use serde::Deserialize;
use windrose_sdk::{Place, Pool, Query, Select, Settings, Sites, not_negative, policy};

/// The smallest lead for which a group moves. With low RTTs, the hysteresis fraction alone would be
/// smaller than the measurement noise.
const NOISE_MILLISECONDS: f64 = 1.0;

#[derive(Deserialize)]
#[serde(default)]
struct Fastest {
    /// The fraction by which another site must be faster.
    hysteresis: f64,
    /// Milliseconds that each percent of packet loss counts for.
    loss: f64,
    max_load: Option<f64>,
    #[serde(skip)]
    sites: Sites,
    /// The cost of each place for the current client.
    #[serde(skip)]
    costs: Vec<Option<f64>>,
}

impl Default for Fastest {
    fn default() -> Self {
        Self {
            hysteresis: 0.03,
            loss: 5.0,
            max_load: None,
            sites: Sites::default(),
            costs: Vec::new(),
        }
    }
}

impl Select for Fastest {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        let max_load = self.max_load.unwrap_or(0.0);
        not_negative(&[
            ("hysteresis", self.hysteresis),
            ("loss", self.loss),
            ("max_load", max_load),
        ])
    }

    fn update(&mut self, pool: &Pool) {
        self.sites = Sites::new(pool, self.max_load);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let Self { hysteresis, loss, sites, costs, .. } = self;
        sites.pick(query, |sites, query| {
            let mut is_measured = false;
            costs.clear();
            for (estimate, place) in sites.estimates(query.client()).zip(sites.places()) {
                is_measured |= estimate.is_some_and(|rtt| rtt.is_measured);
                costs.push(estimate.map(|rtt| rtt.milliseconds + *loss * 100.0 * place.loss));
            }
            let Some(best) = sites.cheapest(query.random(), |index, _| costs[index]) else {
                // A site without a location would not get this client if its location were known.
                return sites.cheapest(query.random(), |_, place| place.point.and(Some(0.0)));
            };

            // Only measured RTTs fluctuate, and reading the previous pick narrows the ECS scope.
            let previous =
                if is_measured && *hysteresis > 0.0 { query.client().previous() } else { None };
            let limit = costs[best]? + NOISE_MILLISECONDS.max(costs[best]? * *hysteresis);
            let may_stay = |(place, cost): (&Place, &Option<f64>)| {
                cost.is_some_and(|cost| cost <= limit)
                    && place.positions.iter().any(|&at| Some(query.endpoints()[at].key) == previous)
            };
            Some(sites.places().iter().zip(&*costs).position(may_stay).unwrap_or(best))
        })
    }
}

policy!(select = Fastest);

#[cfg(test)]
mod tests {
    use windrose_sdk::testing::{Harness, endpoint, settings};
    use windrose_sdk::{Endpoint, RoundTrip, Site};

    use super::*;

    #[test]
    fn a_group_moves_only_to_a_site_that_is_clearly_faster() {
        let at = |id: u32| Endpoint {
            site: Some(Site { id, name: id.to_string(), location: None }),
            key: id.into(),
            ..endpoint("")
        };
        let mut harness = Harness::<Fastest>::for_select(settings("{}")).unwrap();
        harness.update(Pool::new([at(0), at(1)]));
        let mut pick = |previous, milliseconds, partial| {
            let second = RoundTrip { milliseconds, age: 1, partial, confidence: None };
            let first = RoundTrip { milliseconds: 50.0, partial: false, ..second };
            harness.client.previous = previous;
            harness.client.latency = [(0, first), (1, second)].into();
            harness.pick()
        };
        let picks = [(0, 49.0), (0, 44.0), (1, 51.0), (1, 56.0)]
            .map(|(previous, second)| pick(Some(previous), second, false));
        assert_eq!(picks, [0, 1, 1, 0]);
        assert_eq!([pick(None, 48.5, false), pick(None, 48.5, true)], [1, 0]);
    }
}
