//! Uses every import and export of the interface, and exposes its inputs in its answers and log.
//!
//! `tests/fixtures/interface-1.0.0.wasm` was built from this, and is never built again.

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Select, State, Ttl, log, policy};

const FORMAT: &str = "every-call/1";

/// Orders the endpoints by descending weight, and starts one position later with each reply.
#[derive(Deserialize)]
struct Heaviest {
    #[serde(skip)]
    order: Vec<usize>,
    #[serde(skip)]
    replies: usize,
}

impl Select for Heaviest {
    fn update(&mut self, pool: &Pool) {
        self.order = (0..pool.endpoints.len()).collect();
        self.order.sort_by_key(|&position| u32::MAX - pool.endpoints[position].weight);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let count = self.order.len();
        let picked = count - query.unpicked().count();
        self.replies += usize::from(picked == 0);
        self.order[(self.replies - 1 + picked) % count]
    }

    fn save(&self) -> Option<State> {
        State::new(FORMAT, &self.replies)
    }

    fn restore(&mut self, state: &State) {
        self.replies = state.read(FORMAT).unwrap_or(0);
    }
}

/// Returns `base` plus the number of earlier replies. It logs the client's facts.
#[derive(Deserialize)]
struct Counting {
    base: u32,
    #[serde(skip)]
    replies: u32,
}

impl Ttl for Counting {
    fn ttl(&mut self, query: &mut Query, pick: usize) -> u32 {
        let client = query.client();
        let endpoint = &query.endpoints()[pick];
        let latency = endpoint.site.as_ref().and_then(|site| client.latency(site));
        log::info(&format!(
            "{} for {:x} after {:?}; {:?}",
            endpoint.address,
            client.group(),
            query.previous_ttl(),
            (
                client.location(),
                client.country(),
                client.continent(),
                client.asn(),
                latency,
                client.demand()
            ),
        ));
        self.replies += 1;
        self.base + self.replies - 1
    }

    fn save(&self) -> Option<State> {
        State::new(FORMAT, &self.replies)
    }

    fn restore(&mut self, state: &State) {
        self.replies = state.read(FORMAT).unwrap_or(0);
    }
}

policy!(select = Heaviest, ttl = Counting);

#[cfg(test)]
mod tests {
    use windrose_sdk::Endpoint;
    use windrose_sdk::testing::{Harness, endpoint, settings, take_log};

    use super::*;

    fn pool() -> Pool {
        Pool::new([endpoint("192.0.2.1"), Endpoint { weight: 5, ..endpoint("192.0.2.2") }])
    }

    #[test]
    fn the_harness_gathers_further_picks_and_carries_state() {
        let [mut old, mut new] =
            [(); 2].map(|()| Harness::<Heaviest>::for_select(settings("{}")).unwrap());
        old.update(pool());
        assert_eq!(old.picks(3), [1, 0]);
        new.policy().restore(&old.policy().save().unwrap());
        new.update(pool());
        assert_eq!(new.picks(2), [0, 1]);
        new.policy().restore(&State::new("another/1", &7).unwrap());
        assert_eq!(new.policy().replies, 0);
    }

    #[test]
    fn the_harness_supplies_facts_and_keeps_the_log() {
        let mut harness = Harness::<Counting>::for_ttl(settings(r#"{"base":40}"#)).unwrap();
        harness.update(pool());
        harness.client.group = 255;
        harness.client.asn = Some(7);
        harness.previous_ttl = Some(9);
        assert_eq!(harness.ttl(1), 40);
        let line = "192.0.2.2 for ff after Some(9); (None, None, None, Some(7), None, None)";
        assert_eq!(take_log(), [(log::Level::Info, line.into())]);
    }
}
