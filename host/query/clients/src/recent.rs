//! The endpoint that each client group was given last, for the policies that ask. Unlike their own
//! state it is shared by all cores.

use std::sync::atomic::Ordering::Relaxed;

use crate::table::Table;

const GROUPS: usize = 250_000;
/// The endpoint's key mixed with the row's, so that a slot which is being taken over names none.
const ENDPOINT: usize = 0;
const SECONDS: usize = 1;

pub struct Recent(Table);

impl Recent {
    pub fn new(secret: u64) -> Self {
        Self(Table::new(GROUPS, 2, secret))
    }

    #[inline]
    pub(crate) fn get(&self, key: u64) -> Option<u64> {
        Some(self.0.find(key)?[ENDPOINT].load(Relaxed) ^ key)
    }

    /// A full table gives up the group that has stayed away longest.
    pub fn put(&self, key: u64, endpoint: u64, now: u32) {
        if let Some(row) = self.0.claim(key, |row| Some(row[SECONDS].load(Relaxed))) {
            row[ENDPOINT].store(endpoint ^ key, Relaxed);
            row[SECONDS].store(now.into(), Relaxed);
        }
    }
}
