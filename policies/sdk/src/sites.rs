//! Choosing a site first, and then an endpoint there.

use std::collections::BTreeMap;

use crate::{Client, Endpoint, Point, Pool, Query, Random, Site, WeightedChoice};

/// Light in fibre needs 1 ms there and back for 100 km, and routes are about half as long again.
const MILLISECONDS_A_KILOMETRE: f64 = 0.015;
/// Added to a figure that leaves out the last hops to the client.
const LAST_HOPS_MILLISECONDS: f64 = 10.0;

/// The sites of a pool that have room. Build it in `update`.
///
/// An endpoint is full when its utilisation is 1 or more, or its load is above the limit. Full
/// endpoints are left out, unless all are full.
#[derive(Default)]
pub struct Sites {
    places: Vec<Place>,
    anywhere: WeightedChoice,
    /// Where the reply in hand goes.
    chosen: usize,
}

/// The endpoints at one site.
pub struct Place {
    /// None for the endpoints that have no site.
    pub site: Option<Site>,
    /// Where the site is, if the operator has said.
    pub point: Option<Point>,
    /// The share of packets lost on the way there; 0 where it is not measured.
    pub loss: f64,
    /// The endpoints' positions in the pool.
    pub positions: Vec<usize>,
    weight: f64,
    choice: WeightedChoice,
}

/// A round trip, from the best source that there is.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    /// One from distance is 10 ms, and 1.5 ms for each 100 km. A partial figure has 10 ms added, and
    /// is never below that.
    pub milliseconds: f64,
    /// Whether it comes from a probe, and so may change.
    pub is_measured: bool,
    /// How well it holds for the clients behind the resolver, from 0 to 1, where known.
    pub confidence: Option<f64>,
}

impl Sites {
    /// `max_load` is the load above which an endpoint is full.
    pub fn new(pool: &Pool, max_load: Option<f64>) -> Self {
        let is_full = |it: &Endpoint| {
            it.utilisation.is_some_and(|share| share >= 1.0)
                || max_load.is_some_and(|most| it.load > most)
        };
        let (all_are_full, mut by_site) =
            (pool.endpoints.iter().all(is_full), BTreeMap::<_, Vec<_>>::new());
        for (position, endpoint) in pool.endpoints.iter().enumerate() {
            if all_are_full || !is_full(endpoint) {
                by_site
                    .entry(endpoint.site.as_ref().map(|site| site.id))
                    .or_default()
                    .push(position);
            }
        }
        let places: Vec<_> =
            by_site.into_values().map(|positions| Place::new(pool, positions)).collect();
        Self { anywhere: WeightedChoice::new(places.iter().map(|it| it.weight)), places, chosen: 0 }
    }

    /// There is at least one.
    #[inline]
    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// The index of the place with the lowest cost, if any has one. Equal ones share by weight.
    #[inline]
    pub fn cheapest(
        &self,
        random: &mut Random,
        mut cost: impl FnMut(usize, &Place) -> Option<f64>,
    ) -> Option<usize> {
        let (mut best, mut lowest, mut shared) = (usize::MAX, f64::MAX, 0.0);
        for (index, place) in self.places.iter().enumerate() {
            let cost = cost(index, place).unwrap_or(f64::INFINITY);
            if cost == lowest {
                shared += place.weight;
                best = if random.fraction() * shared < place.weight { index } else { best };
            }
            let is_lower = cost < lowest;
            best = std::hint::select_unpredictable(is_lower, index, best);
            shared = std::hint::select_unpredictable(is_lower, place.weight, shared);
            lowest = std::hint::select_unpredictable(is_lower, cost, lowest);
        }
        (best != usize::MAX).then_some(best)
    }

    /// The client's round trip to each place: configured or measured, else from the distance.
    pub fn estimates(&self, client: Client) -> impl Iterator<Item = Option<Estimate>> {
        let mut here = None;
        self.places.iter().map(move |place| {
            let mut by_distance = || {
                let there = place.point?;
                let here = (*here.get_or_insert_with(|| client.location().map(Point::from)))?;
                Some(LAST_HOPS_MILLISECONDS + there.kilometres(here) * MILLISECONDS_A_KILOMETRE)
            };
            let trip = client.latency(place.site.as_ref()?);
            let milliseconds = match trip {
                None => by_distance()?,
                // The last router that replied may be the site's own.
                Some(it) if it.partial => {
                    (it.milliseconds + LAST_HOPS_MILLISECONDS).max(by_distance().unwrap_or(0.0))
                }
                Some(it) => it.milliseconds,
            };
            Some(Estimate {
                milliseconds,
                is_measured: trip.is_some_and(|it| it.age > 0),
                confidence: trip.and_then(|it| it.confidence),
            })
        })
    }

    /// Picks by weight at the place whose index `choose` returns, or with none at any.
    ///
    /// `choose` is asked once for a reply. Clients use a reply's addresses in any order, so the
    /// reply ends when that place has no more.
    #[inline]
    pub fn pick(
        &mut self,
        query: &mut Query,
        choose: impl FnOnce(&Self, &mut Query) -> Option<usize>,
    ) -> usize {
        if query.is_first() {
            self.chosen = choose(self, query).unwrap_or_else(|| self.anywhere.draw(query.random()));
            let place = &self.places[self.chosen];
            return place.positions[place.choice.draw(query.random())];
        }
        let positions = &self.places[self.chosen].positions;
        query.pick_by_weight(positions.iter().copied()).unwrap_or(positions[0])
    }
}

impl Place {
    fn new(pool: &Pool, positions: Vec<usize>) -> Self {
        let weights = positions.iter().map(|&at| f64::from(pool.endpoints[at].weight));
        let Endpoint { site, loss, .. } = &pool.endpoints[positions[0]];
        Self {
            point: site.as_ref().and_then(|it| it.location).map(Point::from),
            site: site.clone(),
            loss: loss.unwrap_or(0.0),
            weight: weights.clone().sum(),
            choice: WeightedChoice::new(weights),
            positions,
        }
    }
}
