//! Persistence: the endpoint that each client group stays on. All workers read and write one table.
//!
//! Times are Unix seconds.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};
use windrose_model::Persist;

use crate::mix64;
use crate::table::{AtomicTable, Row, join_word, split_word};

/// The word of a row that holds the endpoint and when it was assigned. It is XORed with the key, so
/// a worker that reads a slot while another reuses it finds no endpoint instead of another group's.
const ENDPOINT_WORD: usize = 0;
/// The word of a row that holds the expiry time, and in its low half `skew`, `moves` and
/// `is_regular`.
const EXPIRY_WORD: usize = 1;
const SKEW_SHIFT: u32 = 9;
/// This is 48 days, the most that fits in the expiry word.
const MAX_SKEW: i64 = (1 << 22) - 1;

/// The capacity of each replication queue. A full queue drops its oldest entries.
const MAX_QUEUED_UPDATES: usize = 1 << 16;
/// An entry that is in use is replicated this many times in each idle timeout.
const RENEWALS_PER_IDLE_TIMEOUT: u32 = 4;
/// The copies of one entry on different nodes expire within this many seconds of each other.
const EXPIRY_TOLERANCE_SECONDS: u32 = 2;

/// The assignment of a client group to an endpoint. Times are Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AffinityEntry {
    /// A hash of the service, the address family and the client group. It is never 0.
    pub key: u64,
    /// A hash of the endpoint's address.
    pub endpoint: u32,
    pub since: u32,
    pub until: u32,
    /// Whether the group has queried again after its first second.
    pub is_regular: bool,
    /// How many times the group has had to leave its endpoint.
    #[serde(default)]
    pub moves: u8,
    /// How far this node's clock is ahead of that of the node which created the entry.
    #[serde(default)]
    pub skew: i32,
}

impl AffinityEntry {
    /// Returns `since` on the clock of the node that created the entry, so all nodes agree.
    pub fn origin_time(self) -> u32 {
        self.since.wrapping_add_signed(-self.skew)
    }

    /// Sets the skew so that [`Self::origin_time`] returns `origin_time`.
    pub fn with_origin_time(self, origin_time: u32) -> Self {
        let skew = i64::from(self.since) - i64::from(origin_time);
        Self { skew: skew.clamp(-MAX_SKEW, MAX_SKEW) as i32, ..self }
    }

    /// Of two entries for one group, the one with the lower rank wins.
    fn rank(self) -> (u8, u32, u64) {
        (u8::MAX - self.moves, self.origin_time(), mix64(self.key ^ u64::from(self.endpoint)))
    }

    #[inline]
    fn from_row(key: u64, row: &Row) -> Self {
        let (endpoint, since) = split_word(row[ENDPOINT_WORD].load(Relaxed) ^ key);
        let (until, packed) = split_word(row[EXPIRY_WORD].load(Relaxed));

        Self {
            key,
            endpoint,
            since,
            until,
            is_regular: packed & 1 == 1,
            moves: (packed >> 1) as u8,
            skew: packed as i32 >> SKEW_SHIFT,
        }
    }

    fn write_row(self, row: &Row) {
        let packed = (self.skew as u32) << SKEW_SHIFT
            | u32::from(self.moves) << 1
            | u32::from(self.is_regular);

        row[ENDPOINT_WORD].store(join_word(self.endpoint, self.since) ^ self.key, Relaxed);
        row[EXPIRY_WORD].store(join_word(self.until, packed), Relaxed);
    }
}

/// The affinity entries of all services.
pub struct AffinityTable {
    table: AtomicTable,
    /// This is `None` outside a fleet.
    updates: Option<UpdateQueues>,
}

/// The entries that wait to be sent to other nodes.
struct UpdateQueues {
    regular: ArrayQueue<AffinityEntry>,
    /// Groups that were seen only once queue separately, since spoofed ECS options can fill this.
    first_seen: ArrayQueue<AffinityEntry>,
}

impl AffinityTable {
    /// Creates an empty table for `capacity` entries, whose hash is keyed by `secret`.
    pub fn new(capacity: usize, secret: u64) -> Self {
        Self { table: AtomicTable::new(capacity, 2, secret), updates: None }
    }

    /// Makes the table queue its changes for other nodes.
    pub fn replicated(self) -> Self {
        let updates = UpdateQueues {
            regular: ArrayQueue::new(MAX_QUEUED_UPDATES),
            first_seen: ArrayQueue::new(MAX_QUEUED_UPDATES),
        };

        Self { updates: Some(updates), ..self }
    }

    /// Returns a group's entry, unless it has expired.
    #[inline]
    pub fn get(&self, key: u64, now: u32) -> Option<AffinityEntry> {
        let entry = AffinityEntry::from_row(key, self.table.get(key)?);
        (now < entry.until).then_some(entry)
    }

    /// Records that a group was given an endpoint. `previous` is the entry that it had.
    #[inline]
    pub fn record(
        &self,
        key: u64,
        endpoint: u32,
        previous: Option<AffinityEntry>,
        persist: Persist,
        now: u32,
    ) {
        let moves = previous.map_or(0, |previous| previous.moves.saturating_add(1));
        let new = AffinityEntry {
            key,
            endpoint,
            since: now,
            until: 0,
            is_regular: false,
            moves,
            skew: 0,
        };
        let entry = previous.filter(|previous| previous.endpoint == endpoint).unwrap_or(new);

        let max_until = entry.since.saturating_add(persist.max);
        // The current second has partly passed, so it does not count towards the idle timeout.
        let until = now.saturating_add(persist.idle + 1).min(max_until);
        let is_regular =
            previous.is_some_and(|previous| previous.is_regular || previous.since != now);
        let entry = AffinityEntry { until, is_regular, ..entry };

        // With this check a busy group writes its cache line only once a second.
        if previous == Some(entry) {
            return;
        }
        let Some(updates) = &self.updates else { return self.insert(entry, now) };

        // In a fleet an entry is extended in steps, so that a busy group causes few messages.
        let is_current = previous.is_some_and(|previous| {
            previous.endpoint == endpoint
                && previous.is_regular == is_regular
                && previous.until >= until
        });
        if is_current {
            return;
        }

        let step = persist.idle / RENEWALS_PER_IDLE_TIMEOUT;
        let entry = AffinityEntry { until: until.saturating_add(step).min(max_until), ..entry };
        self.insert(entry, now);

        let queue = if is_regular { &updates.regular } else { &updates.first_seen };
        queue.force_push(entry);
    }

    /// Takes up to `limit` entries that other nodes have not been sent, regular groups first.
    pub fn take_updates(&self, limit: usize) -> Vec<AffinityEntry> {
        let Some(updates) = &self.updates else { return Vec::new() };

        let regular = std::iter::from_fn(|| updates.regular.pop());
        let first_seen = std::iter::from_fn(|| updates.first_seen.pop());
        regular.chain(first_seen).take(limit).collect()
    }

    /// Merges another node's entry. Nodes that receive the same entries converge, in any order.
    pub fn merge(&self, remote: AffinityEntry, now: u32) {
        if remote.key == 0 || remote.until <= now {
            return;
        }
        let local = self.get(remote.key, now.saturating_add(EXPIRY_TOLERANCE_SECONDS));
        let Some(local) = local else { return self.insert(remote, now) };

        let winner = if remote.rank() < local.rank() { remote } else { local };
        let until = if local.endpoint == remote.endpoint {
            local.until.max(remote.until)
        } else {
            winner.until
        };

        self.insert(
            AffinityEntry { until, is_regular: local.is_regular || remote.is_regular, ..winner },
            now,
        );
    }

    /// Stores an entry.
    ///
    /// A full table evicts expired entries, and then those of groups that were seen only once. It
    /// keeps regular groups, so a flood of spoofed ECS options cannot move real clients.
    pub fn insert(&self, entry: AffinityEntry, now: u32) {
        let priority = |row: &Row| {
            let (until, packed) = split_word(row[EXPIRY_WORD].load(Relaxed));
            let is_protected = packed & 1 == 1 && now < until;
            (!is_protected).then_some(u64::from(until))
        };

        if let Some(row) = self.table.get_or_insert(entry.key, priority) {
            entry.write_row(row);
        }
    }

    /// Returns the entries that have not expired.
    pub fn live_entries(&self, now: u32) -> impl Iterator<Item = AffinityEntry> {
        let entries = self.table.iter().map(|(key, row)| AffinityEntry::from_row(key, row));
        entries.filter(move |entry| now < entry.until)
    }

    /// Returns the number of entries. Expired entries count until their slots are reused.
    pub fn entry_count(&self) -> u64 {
        self.table.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERSIST: Persist = Persist { idle: 10, max: 25 };
    const ENDPOINT: u32 = 7;

    /// Simulates a query, and returns whether the group had an entry.
    fn query(table: &AffinityTable, group: u64, now: u32) -> bool {
        let key = mix64(group);
        let previous = table.get(key, now);

        table.record(key, ENDPOINT, previous, PERSIST, now);
        previous.is_some_and(|entry| entry.endpoint == ENDPOINT)
    }

    #[test]
    fn entry_expires_when_idle_or_too_old() {
        let table = AffinityTable::new(10, 0);

        let found = [100, 110, 120, 124, 125, 135, 146].map(|now| query(&table, 1, now));
        assert_eq!(found, [false, true, true, true, false, true, false]);
    }

    #[test]
    fn merge_prefers_moved_then_older_entries_in_any_order() {
        let entry = |endpoint, origin_time, moves| {
            AffinityEntry {
                key: 1,
                endpoint,
                since: 500,
                until: 600,
                is_regular: false,
                moves,
                skew: 0,
            }
            .with_origin_time(origin_time)
        };
        let winner = |entries: &[AffinityEntry]| {
            let table = AffinityTable::new(10, 0);
            for &entry in entries {
                table.merge(entry, 510);
            }
            table.get(1, 510).unwrap()
        };
        let old = entry(1, 400, 0);
        let new = entry(2, 9000, 0);
        let same_age = entry(3, 400, 0);
        let moved = entry(4, 9500, 1);

        assert_eq!([winner(&[old, new]), winner(&[new, old])], [old; 2]);
        assert_eq!([winner(&[old, moved, new]), winner(&[moved, new, old])], [moved; 2]);
        assert_eq!(winner(&[old, same_age]), winner(&[same_age, old]));
    }

    #[test]
    fn busy_group_is_replicated_a_few_times_per_idle_timeout() {
        let table = AffinityTable::new(10, 0).replicated();
        let persist = Persist { idle: 100, max: 1000 };
        for now in 0..100 {
            table.record(1, ENDPOINT, table.get(1, now), persist, now);
        }

        let expiries: Vec<_> = table.take_updates(99).iter().map(|entry| entry.until).collect();
        assert_eq!(expiries, [127, 153, 179, 205, 126]);
    }

    #[test]
    fn table_holds_its_capacity_and_flood_evicts_no_regular_group() {
        let table = AffinityTable::new(20_000, 1);
        for group in 1..=20_000 {
            query(&table, group, 100);
        }
        let regular: Vec<_> = (1..=20_000).filter(|&group| query(&table, group, 101)).collect();
        assert!(regular.len() > 19_998, "{}", regular.len());

        for group in 1..500_000 {
            query(&table, group << 20, 102);
        }
        assert!(table.entry_count() < 24_100);
        assert!(regular.iter().all(|&group| query(&table, group, 103)));

        // Once those have expired, there is room again.
        for group in 30_000..40_000 {
            query(&table, group, 200);
        }
        assert!((30_000..40_000).all(|group| query(&table, group, 201)));
    }
}
