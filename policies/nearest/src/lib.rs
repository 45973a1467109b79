//! Picks the site that is closest to the client.

use serde::Deserialize;
use windrose_sdk::{Point, Pool, Query, Select, Settings, Sites, log, not_negative, policy};

#[derive(Deserialize)]
struct Nearest {
    max_load: Option<f64>,
    #[serde(skip)]
    sites: Sites,
    #[serde(skip)]
    has_warned: bool,
}

impl Select for Nearest {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        not_negative(&[("max_load", self.max_load.unwrap_or(0.0))])
    }

    fn update(&mut self, pool: &Pool) {
        self.sites = Sites::new(pool, self.max_load);
        let mut unlocated = self.sites.places().iter().filter(|place| place.point.is_none());
        if let Some(place) = unlocated.next().filter(|_| !self.has_warned) {
            let address = &pool.endpoints[place.positions[0]].address;
            let others = place.positions.len() - 1
                + unlocated.map(|place| place.positions.len()).sum::<usize>();
            let more = if others > 0 { format!(", nor have {others} more") } else { String::new() };
            log::warn(&format!(
                "{address} has no location{more}; give it a `site` that has a `location`"
            ));
            self.has_warned = true;
        }
    }

    fn select(&mut self, query: &mut Query) -> usize {
        self.sites.pick(query, |sites, query| {
            // To a client without a location, all the sites that have one are equally near.
            let client = query.client().location().map(Point::from);
            sites.cheapest(query.random(), |_, place| {
                let site = place.point?;
                Some(client.map_or(0.0, |client| site.remoteness(client)))
            })
        })
    }
}

policy!(select = Nearest);
