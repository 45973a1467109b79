//! Picks the site with the shortest round trip to the client.
//!
//! Measurements are noisy, and a client that changes sites loses its warm caches. So a client group
//! stays where it was last sent until another site is clearly faster.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use serde::Deserialize;
use windrose_sdk::{Place, Pool, Query, Select, Settings, Sites, not_negative, policy};

/// Between short round trips, a fraction alone would be less than the noise.
const NOISE_MILLISECONDS: f64 = 2.0;

/// Where groups were last sent: 16 bits of the group's key, and 16 of the site's. All services share
/// it, as ten thousand of them could not have one each. A group whose slot is taken chooses afresh.
static SENT: [AtomicU32; 1 << 19] = [const { AtomicU32::new(0) }; 1 << 19];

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
    /// By place: a hash of its name, and its cost to the client in hand.
    #[serde(skip)]
    places: Vec<(u16, Option<f64>)>,
    #[serde(skip)]
    salt: u64,
}

impl Default for Fastest {
    fn default() -> Self {
        let (max_load, sites, places, salt) = Default::default();
        Self { hysteresis: 0.1, loss: 5.0, max_load, sites, places, salt }
    }
}

impl Select for Fastest {
    fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        self.salt = hash(&settings.service);
        let max_load = self.max_load.unwrap_or(0.0);
        not_negative(&[
            ("hysteresis", self.hysteresis),
            ("loss", self.loss),
            ("max_load", max_load),
        ])
    }

    fn update(&mut self, pool: &Pool) {
        self.sites = Sites::new(pool, self.max_load);
        let name = |place: &Place| hash(place.site.as_ref().map(|site| &site.name)) as u16;
        self.places = self.sites.places().iter().map(|place| (name(place), None)).collect();
        // The two families may be at different sites.
        self.salt =
            self.salt & !1 | u64::from(pool.endpoints.iter().any(|it| it.address.contains(':')));
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let Self { hysteresis, loss, sites, places, salt, .. } = self;
        sites.pick(query, |sites, query| {
            let (estimates, mut is_measured) = (sites.estimates(query.client()), false);
            for ((estimate, place), (_, cost)) in estimates.zip(sites.places()).zip(&mut *places) {
                is_measured |= estimate.is_some_and(|it| it.is_measured);
                *cost = estimate.map(|it| it.milliseconds + *loss * 100.0 * place.loss);
            }
            let best = sites.cheapest(query.random(), |index, _| places[index].1)?;
            // Other figures do not waver, and reading the group would narrow the scope.
            if !is_measured || *hysteresis == 0.0 {
                return Some(best);
            }
            let lowest = places[best].1?;
            let limit = lowest + NOISE_MILLISECONDS.max(lowest * *hysteresis);
            let key = query.client().group() ^ *salt;
            let (slot, entry) = (&SENT[key as usize % SENT.len()], |name| {
                (key >> 48 << 16) as u32 | u32::from(name)
            });
            let may_stay = |&(name, cost): &(u16, Option<f64>)| {
                entry(name) == slot.load(Relaxed) && cost.is_some_and(|it| it <= limit)
            };
            let chosen = places.iter().position(may_stay).unwrap_or(best);
            slot.store(entry(places[chosen].0), Relaxed);
            Some(chosen)
        })
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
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
            ..endpoint("")
        };
        let mut harness = Harness::<Fastest>::for_select(settings("{}")).unwrap();
        harness.update(Pool::new([at(0), at(1)]));
        let mut pick = |group: u64, milliseconds: f64, partial| {
            let second = RoundTrip { milliseconds, age: 1, partial, confidence: None };
            let first = RoundTrip { milliseconds: 50.0, partial: false, ..second };
            (harness.client.group, harness.client.latency) =
                (hash(group), [(0, first), (1, second)].into());
            harness.pick()
        };
        let picks = [52.0, 47.0, 52.0, 44.0, 54.0, 56.0].map(|second| pick(1, second, false));
        assert_eq!(picks, [0, 0, 0, 1, 1, 0]);
        assert_eq!([pick(2, 47.0, false), pick(3, 47.0, true)], [1, 0]);
    }
}
