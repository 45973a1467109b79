//! Keeps each client group on one endpoint, by weighted consistent hashing.

use serde::Deserialize;
use windrose_sdk::{ConsistentHash, Pool, Query, Select, policy};

#[derive(Deserialize)]
struct Hash {
    #[serde(skip)]
    members: ConsistentHash,
}

impl Select for Hash {
    fn update(&mut self, pool: &Pool) {
        self.members = ConsistentHash::new(pool);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        self.members.pick(query.client().group(), query)
    }
}

policy!(select = Hash);
