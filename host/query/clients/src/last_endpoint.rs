//! The endpoint that each client group was given last, for the policies that read it.

use std::sync::atomic::Ordering::Relaxed;

use crate::table::{AtomicTable, Row};

const MAX_GROUPS: usize = 250_000;
/// The word of a row that holds the endpoint's key. It is XORed with the row's key, so a slot that
/// is being reused names no endpoint.
const ENDPOINT_WORD: usize = 0;
const LAST_SEEN_WORD: usize = 1;

/// The last endpoint of each client group. Unlike a policy's own state, all workers share it.
pub struct LastEndpointTable(AtomicTable);

impl LastEndpointTable {
    /// Creates an empty table whose hash is keyed by `secret`.
    pub fn new(secret: u64) -> Self {
        Self(AtomicTable::new(MAX_GROUPS, 2, secret))
    }

    #[inline]
    pub(crate) fn get(&self, key: u64) -> Option<u64> {
        Some(self.0.get(key)?[ENDPOINT_WORD].load(Relaxed) ^ key)
    }

    /// Stores a group's endpoint. A full table evicts the least recently seen group.
    #[inline]
    pub fn insert(&self, key: u64, endpoint: u64, now: u32) {
        let last_seen = |row: &Row| Some(row[LAST_SEEN_WORD].load(Relaxed));

        if let Some(row) = self.0.get_or_insert(key, last_seen) {
            row[ENDPOINT_WORD].store(endpoint ^ key, Relaxed);
            row[LAST_SEEN_WORD].store(now.into(), Relaxed);
        }
    }
}
