//! Picks the first listed endpoint that is up.

use serde::Deserialize;
use windrose_sdk::{Query, Select, policy};

#[derive(Deserialize)]
struct Failover {}

impl Select for Failover {
    fn select(&mut self, query: &mut Query) -> usize {
        query.unpicked().next().map_or(0, |(position, _)| position)
    }
}

policy!(select = Failover);
