//! A fixed-size hash table that any thread can read and write without a lock.
//!
//! A key may be in either of two buckets, which lets the table fill almost completely. The kernel
//! provides its memory page by page, as it is first written.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use bytemuck::allocation::zeroed_slice_box;

use crate::mix64;

/// With half as many slots, one key in 400 would find no room in a table that is nearly full.
const SLOTS_PER_BUCKET: usize = 16;
/// The key that marks a free slot.
const FREE: u64 = 0;

/// The words that are stored for one key.
pub type Row = [AtomicU64];

/// A lock-free map from nonzero `u64` keys to rows of atomic words.
pub struct AtomicTable {
    keys: Box<[AtomicU64]>,
    rows: Box<[AtomicU64]>,
    words_per_row: usize,
    /// This prevents an attacker from choosing keys that share buckets.
    secret: u64,
    len: AtomicU64,
}

impl AtomicTable {
    /// Creates an empty table whose hash is keyed by `secret`.
    ///
    /// It has 20% more slots than `capacity`, so almost no key is rejected below that capacity.
    pub fn new(capacity: usize, words_per_row: usize, secret: u64) -> Self {
        let slots = (capacity + capacity / 5 + 1).next_multiple_of(SLOTS_PER_BUCKET);

        Self {
            keys: zeroed_slice_box(slots),
            rows: zeroed_slice_box(slots * words_per_row),
            words_per_row,
            secret,
            len: AtomicU64::new(0),
        }
    }

    /// Returns a key's row.
    #[inline]
    pub fn get(&self, key: u64) -> Option<&Row> {
        self.find_slot(key).map(|slot| self.row(slot))
    }

    /// Returns a key's row, and inserts a row of zeroes if the key is new.
    ///
    /// If no slot is free, the row with the lowest `priority` is evicted. A row whose priority is
    /// `None` is never evicted. Returns `None` if there is no room, or if another thread takes the
    /// slot first.
    pub fn get_or_insert(&self, key: u64, priority: impl Fn(&Row) -> Option<u64>) -> Option<&Row> {
        if let Some(row) = self.get(key) {
            return Some(row);
        }

        let (slot, old_key) = self.choose_slot(key, priority)?;
        if let Err(winner) = self.keys[slot].compare_exchange(old_key, key, AcqRel, Acquire) {
            return (winner == key).then(|| self.row(slot));
        }

        if old_key == FREE {
            self.len.fetch_add(1, Relaxed);
        } else {
            self.clear_row(slot);
        }
        Some(self.row(slot))
    }

    /// Removes a key. This may be used only on a table that has a single writer.
    pub fn remove(&self, key: u64) {
        if let Some(slot) = self.find_slot(key) {
            self.clear_row(slot);
            self.keys[slot].store(FREE, Release);
            self.len.fetch_sub(1, Relaxed);
        }
    }

    /// Returns every key with its row, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Row)> {
        (0..self.keys.len()).filter_map(|slot| {
            let key = self.key(slot);
            (key != FREE).then(|| (key, self.row(slot)))
        })
    }

    /// Returns the number of slots in use.
    pub(crate) fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    #[inline]
    fn find_slot(&self, key: u64) -> Option<usize> {
        self.buckets(key).into_iter().flatten().find(|&slot| self.key(slot) == key)
    }

    /// Returns the slot for a new key, and the key that is in it now.
    fn choose_slot(
        &self,
        key: u64,
        priority: impl Fn(&Row) -> Option<u64>,
    ) -> Option<(usize, u64)> {
        let [first, second] = self.buckets(key);
        // Alternating between the buckets fills the emptier one.
        let slots = || first.clone().zip(second.clone()).flat_map(|(left, right)| [left, right]);

        if let Some(slot) = slots().find(|&slot| self.key(slot) == FREE) {
            return Some((slot, FREE));
        }

        slots()
            .filter_map(|slot| Some((slot, self.key(slot), priority(self.row(slot))?)))
            .min_by_key(|&(_, _, priority)| priority)
            .map(|(slot, old_key, _)| (slot, old_key))
    }

    /// Returns the slots of the two buckets that a key may be in.
    #[inline]
    fn buckets(&self, key: u64) -> [Range<usize>; 2] {
        let hash = mix64(key ^ self.secret);
        let bucket_count = (self.keys.len() / SLOTS_PER_BUCKET) as u64;

        [hash >> 32, hash & u64::from(u32::MAX)].map(|half| {
            let first = ((half * bucket_count) >> 32) as usize * SLOTS_PER_BUCKET;
            first..first + SLOTS_PER_BUCKET
        })
    }

    #[inline]
    fn key(&self, slot: usize) -> u64 {
        self.keys[slot].load(Acquire)
    }

    #[inline]
    fn row(&self, slot: usize) -> &Row {
        &self.rows[slot * self.words_per_row..][..self.words_per_row]
    }

    #[inline]
    fn clear_row(&self, slot: usize) {
        for word in self.row(slot) {
            word.store(0, Relaxed);
        }
    }
}

/// Splits a word into its high and low halves.
#[inline]
pub fn split_word(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

/// Joins two halves into a word.
#[inline]
pub fn join_word(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_table_evicts_the_lowest_priority_and_clears_its_row() {
        // The table has a single bucket.
        let table = AtomicTable::new(1, 1, 0);
        for key in 1..=SLOTS_PER_BUCKET as u64 {
            table.get_or_insert(key, |_| None).unwrap()[0].store(key, Relaxed);
        }
        assert!(table.get_or_insert(100, |_| None).is_none());

        let row = table.get_or_insert(100, |row| Some(row[0].load(Relaxed))).unwrap();
        assert_eq!(row[0].load(Relaxed), 0);
        assert!(table.get(1).is_none());
        assert!(table.get(2).is_some());
        assert_eq!(table.len(), SLOTS_PER_BUCKET as u64);
    }
}
