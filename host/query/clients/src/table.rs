//! A hash table of fixed size that any thread can read and write without a lock.
//!
//! A key may stand in either of two buckets, which lets the table fill almost wholly. Its memory
//! comes from the system page by page, as it is first written.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use bytemuck::allocation::zeroed_slice_box;

use crate::scramble;

/// With half as many, one key in 400 would find no room in a table that is nearly full.
const BUCKET: usize = 16;

pub type Row = [AtomicU64];

pub struct Table {
    /// 0 marks a free slot.
    keys: Box<[AtomicU64]>,
    rows: Box<[AtomicU64]>,
    width: usize,
    /// Keeps a stranger from choosing keys that share buckets.
    secret: u64,
    used: AtomicU64,
}

impl Table {
    /// With a fifth more slots than `capacity`, next to no key is turned away below that.
    pub fn new(capacity: usize, width: usize, secret: u64) -> Self {
        let slots = (capacity + capacity / 5 + 1).next_multiple_of(BUCKET);
        let (keys, rows) = (zeroed_slice_box(slots), zeroed_slice_box(slots * width));
        Self { keys, rows, width, secret, used: AtomicU64::new(0) }
    }

    #[inline]
    pub fn find(&self, key: u64) -> Option<&Row> {
        let mut slots = self.buckets(key).into_iter().flatten();
        slots.find(|&slot| self.keys[slot].load(Acquire) == key).map(|slot| self.row(slot))
    }

    /// The key's row, made of zeroes if it is new. When no slot is free it takes that of the row
    /// with the lowest `worth`. A row whose worth is none is never given up.
    pub fn claim(&self, key: u64, worth: impl Fn(&Row) -> Option<u64>) -> Option<&Row> {
        if let Some(row) = self.find(key) {
            return Some(row);
        }
        let key_in = |slot: usize| self.keys[slot].load(Acquire);
        let [first, second] = self.buckets(key);
        // Taking the buckets' slots in turn fills the emptier one.
        let slots = || first.clone().zip(second.clone()).flat_map(|(a, b)| [a, b]);
        let (slot, old) =
            slots().find(|&slot| key_in(slot) == 0).map(|slot| (slot, 0)).or_else(|| {
                let rated =
                    slots().filter_map(|slot| Some((key_in(slot), worth(self.row(slot))?, slot)));
                rated.min_by_key(|&(_, worth, _)| worth).map(|(old, _, slot)| (slot, old))
            })?;
        if let Err(winner) = self.keys[slot].compare_exchange(old, key, AcqRel, Acquire) {
            return (winner == key).then(|| self.row(slot));
        }
        if old == 0 {
            self.used.fetch_add(1, Relaxed);
        } else {
            self.row(slot).iter().for_each(|word| word.store(0, Relaxed));
        }
        Some(self.row(slot))
    }

    /// Only for a table that has one writer.
    pub fn remove(&self, key: u64) {
        let mut slots = self.buckets(key).into_iter().flatten();
        if let Some(slot) = slots.find(|&slot| self.keys[slot].load(Acquire) == key) {
            self.row(slot).iter().for_each(|word| word.store(0, Relaxed));
            self.keys[slot].store(0, Release);
            self.used.fetch_sub(1, Relaxed);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Row)> {
        let keys = self.keys.iter().map(|key| key.load(Acquire)).enumerate();
        keys.filter(|&(_, key)| key != 0).map(|(slot, key)| (key, self.row(slot)))
    }

    /// How many slots are taken.
    pub(crate) fn len(&self) -> u64 {
        self.used.load(Relaxed)
    }

    #[inline]
    fn buckets(&self, key: u64) -> [std::ops::Range<usize>; 2] {
        let (hash, count) = (scramble(key ^ self.secret), (self.keys.len() / BUCKET) as u64);
        [hash >> 32, hash & u64::from(u32::MAX)].map(|half| {
            let first = ((half * count) >> 32) as usize * BUCKET;
            first..first + BUCKET
        })
    }

    #[inline]
    fn row(&self, slot: usize) -> &Row {
        &self.rows[slot * self.width..][..self.width]
    }
}

/// Most words hold two numbers.
#[inline]
pub fn split(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

#[inline]
pub fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
