//! Choosing a site first, and then an endpoint at that site.

use std::collections::BTreeMap;

use crate::{Client, Endpoint, Point, Pool, Query, Random, Site, WeightedChoice};

/// The estimated RTT for each kilometre of distance. Light in fibre has an RTT of 1 ms per 100 km,
/// and routes are about 1.5 times as long as the direct distance.
const MILLISECONDS_PER_KILOMETRE: f64 = 0.015;
/// Added to an RTT that does not include the last hops to the client.
const LAST_HOPS_MILLISECONDS: f64 = 10.0;

/// The sites of a pool that are not full. Build it in `update`.
///
/// An endpoint is full when its utilisation is 1 or more, or its load is above the limit. Full
/// endpoints are left out, unless all are full.
#[derive(Default)]
pub struct Sites {
    places: Vec<Place>,
    any_place: WeightedChoice,
    /// The index of the place that was chosen for the current reply.
    chosen: usize,
}

/// The endpoints at one site.
pub struct Place {
    /// None for the endpoints that have no site.
    pub site: Option<Site>,
    /// The site's location, if it is configured.
    pub point: Option<Point>,
    /// The fraction of packets lost on the way to the site, or 0 if it is not measured.
    pub loss: f64,
    /// The endpoints' positions in the pool.
    pub positions: Vec<usize>,
    weight: f64,
    choice: WeightedChoice,
}

/// An estimate of the round-trip time (RTT), from the best available source.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    /// The RTT. An estimate from distance is 10 ms plus 1.5 ms for each 100 km. A partial
    /// measurement has 10 ms added, and is never below the estimate from distance.
    pub milliseconds: f64,
    /// Whether it comes from a probe, and so may change.
    pub is_measured: bool,
    /// How well it predicts the RTT of the clients behind the resolver, from 0 to 1, if known.
    pub confidence: Option<f64>,
}

impl Sites {
    /// Groups the endpoints by site. `max_load` is the load above which an endpoint is full.
    pub fn new(pool: &Pool, max_load: Option<f64>) -> Self {
        let is_full = |endpoint: &Endpoint| {
            endpoint.utilisation.is_some_and(|share| share >= 1.0)
                || max_load.is_some_and(|limit| endpoint.load > limit)
        };
        let all_are_full = pool.endpoints.iter().all(is_full);

        let mut by_site = BTreeMap::<_, Vec<_>>::new();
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
        Self {
            any_place: WeightedChoice::new(places.iter().map(|place| place.weight)),
            places,
            chosen: 0,
        }
    }

    /// The sites with their endpoints. There is at least one.
    #[inline]
    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// The index of the place with the lowest cost, if any has a cost. Ties are broken at random,
    /// by weight.
    #[inline]
    pub fn cheapest(
        &self,
        random: &mut Random,
        mut cost: impl FnMut(usize, &Place) -> Option<f64>,
    ) -> Option<usize> {
        let mut best = usize::MAX;
        let mut lowest = f64::MAX;
        let mut tied_weight = 0.0;
        for (index, place) in self.places.iter().enumerate() {
            let cost = cost(index, place).unwrap_or(f64::INFINITY);
            if cost == lowest {
                tied_weight += place.weight;
                best = if random.fraction() * tied_weight < place.weight { index } else { best };
            }
            let is_lower = cost < lowest;
            best = std::hint::select_unpredictable(is_lower, index, best);
            tied_weight = std::hint::select_unpredictable(is_lower, place.weight, tied_weight);
            lowest = std::hint::select_unpredictable(is_lower, cost, lowest);
        }
        (best != usize::MAX).then_some(best)
    }

    /// The client's RTT to each place: configured or measured, or else estimated from the distance.
    pub fn estimates(&self, client: Client) -> impl Iterator<Item = Option<Estimate>> {
        let mut client_point = None;
        self.places.iter().map(move |place| {
            let mut by_distance = || {
                let site_point = place.point?;
                let client_point =
                    (*client_point.get_or_insert_with(|| client.location().map(Point::from)))?;
                Some(
                    LAST_HOPS_MILLISECONDS
                        + site_point.kilometres(client_point) * MILLISECONDS_PER_KILOMETRE,
                )
            };
            let rtt = client.latency(place.site.as_ref()?);
            let milliseconds = match rtt {
                None => by_distance()?,
                // The last router that replied may be the site's own.
                Some(rtt) if rtt.partial => {
                    (rtt.milliseconds + LAST_HOPS_MILLISECONDS).max(by_distance().unwrap_or(0.0))
                }
                Some(rtt) => rtt.milliseconds,
            };
            Some(Estimate {
                milliseconds,
                is_measured: rtt.is_some_and(|rtt| rtt.age > 0),
                confidence: rtt.and_then(|rtt| rtt.confidence),
            })
        })
    }

    /// Picks by weight at the place whose index `choose` returns, or at any place if it returns
    /// `None`.
    ///
    /// `choose` is called once for each reply. Clients use a reply's addresses in any order, so the
    /// reply ends when that place has no more endpoints.
    #[inline]
    pub fn pick(
        &mut self,
        query: &mut Query,
        choose: impl FnOnce(&Self, &mut Query) -> Option<usize>,
    ) -> usize {
        if query.is_first() {
            self.chosen =
                choose(self, query).unwrap_or_else(|| self.any_place.draw(query.random()));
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
            point: site.as_ref().and_then(|site| site.location).map(Point::from),
            site: site.clone(),
            loss: loss.unwrap_or(0.0),
            weight: weights.clone().sum(),
            choice: WeightedChoice::new(weights),
            positions,
        }
    }
}
