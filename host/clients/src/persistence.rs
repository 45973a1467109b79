//! Which endpoint each client group was given. All cores read and write one table.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use windrose_config::Persist;

use crate::table::{Row, Table, join, split};

/// The endpoint and when it was given. The word is mixed with the key, so that a core which reads
/// a slot while another takes it over finds no endpoint, instead of a stranger's.
const CHOICE: usize = 0;
/// When the tie ends, and whether the group has come back.
const EXPIRY: usize = 1;

/// Times are seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tie {
    /// A hash of the service, family and client group; not 0.
    pub key: u64,
    /// A hash of the endpoint's address.
    pub endpoint: u32,
    pub since: u32,
    pub until: u32,
    /// Whether the group has asked again, later than in its first second.
    pub is_regular: bool,
}

pub struct Persistence(Table);

impl Persistence {
    pub fn new(entries: usize, secret: u64) -> Self {
        Self(Table::new(entries, 2, secret))
    }

    #[inline]
    pub fn recall(&self, key: u64, now: u32) -> Option<Tie> {
        Some(read(key, self.0.find(key)?)).filter(|tie| now < tie.until)
    }

    /// Records that a group has been given an endpoint. `earlier` is the tie that it had.
    #[inline]
    pub fn note(&self, key: u64, endpoint: u32, earlier: Option<Tie>, persist: Persist, now: u32) {
        let since = earlier.filter(|tie| tie.endpoint == endpoint).map_or(now, |tie| tie.since);
        // The second in which it asked has partly gone, and does not count.
        let until = now.saturating_add(persist.idle + 1).min(since.saturating_add(persist.max));
        let tie = Tie {
            key,
            endpoint,
            since,
            until,
            is_regular: earlier.is_some_and(|it| it.is_regular || it.since != now),
        };
        // A busy group then writes its cache line once a second.
        if earlier != Some(tie) {
            self.put(tie, now);
        }
    }

    /// A full table gives up expired ties, and then those of groups that were seen only once. It
    /// keeps the regular ones, so a flood of made-up subnets cannot move real clients.
    pub fn put(&self, tie: Tie, now: u32) {
        let worth = |row: &Row| match split(row[EXPIRY].load(Relaxed)) {
            (until, 1) if now < until => None,
            (until, _) => Some(until.into()),
        };
        if let Some(row) = self.0.claim(tie.key, worth) {
            row[CHOICE].store(join(tie.endpoint, tie.since) ^ tie.key, Relaxed);
            row[EXPIRY].store(join(tie.until, tie.is_regular.into()), Relaxed);
        }
    }

    pub fn ties(&self, now: u32) -> impl Iterator<Item = Tie> {
        self.0.iter().map(|(key, row)| read(key, row)).filter(move |tie| now < tie.until)
    }

    /// Expired ties count until their slots are taken over.
    pub fn entries(&self) -> u64 {
        self.0.len()
    }
}

#[inline]
fn read(key: u64, row: &Row) -> Tie {
    let (endpoint, since) = split(row[CHOICE].load(Relaxed) ^ key);
    let (until, regular) = split(row[EXPIRY].load(Relaxed));
    Tie { key, endpoint, since, until, is_regular: regular == 1 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scramble;

    const PERSIST: Persist = Persist { idle: 10, max: 25 };

    fn ask(table: &Persistence, group: u64, now: u32) -> bool {
        let (key, earlier) = (scramble(group), table.recall(scramble(group), now));
        table.note(key, 7, earlier, PERSIST, now);
        earlier.is_some_and(|tie| tie.endpoint == 7)
    }

    #[test]
    fn a_tie_ends_when_idle_or_old() {
        let table = Persistence::new(10, 0);
        let kept = [100, 110, 120, 124, 125, 135, 146].map(|now| ask(&table, 1, now));
        assert_eq!(kept, [false, true, true, true, false, true, false]);
    }

    #[test]
    fn it_holds_its_capacity_and_a_flood_evicts_no_regular_group() {
        let table = Persistence::new(20_000, 1);
        (1..=20_000).for_each(|group| _ = ask(&table, group, 100));
        let regulars: Vec<_> = (1..=20_000).filter(|&group| ask(&table, group, 101)).collect();
        assert!(regulars.len() > 19_998, "{}", regulars.len());
        (1..500_000).for_each(|group| _ = ask(&table, group << 20, 102));
        assert!(table.entries() < 24_100);
        assert!(regulars.iter().all(|&group| ask(&table, group, 103)));
        // Once they have expired there is room again.
        (30_000..40_000).for_each(|group| _ = ask(&table, group, 200));
        assert!((30_000..40_000).all(|group| ask(&table, group, 201)));
    }
}
