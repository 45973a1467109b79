//! Writes the cache, and keeps it within its size.
//!
//! Eviction is S3-FIFO (Yang and others, 2023). A new entry waits in a small queue, and gets into the main
//! one only if it is asked for again, so a flood of names that are asked for once evicts only itself.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use windrose_dns::Rcode;

use crate::{Cache, Counts, Entry, Subnet};

/// No entry takes less, with its share of the tables; and what those take for each slot.
const SMALLEST: usize = 280;
const SLOT_BYTES: usize = 48;
/// Entries of the main queue that are looked at for an expired one, before a live one is evicted.
const LOOKS: usize = 8;
/// After evicting a live entry, the cache counts as too small for this long.
const CROWDED_MS: u64 = 10_000;
const WATCHED: usize = 100_000;
const SMALL: usize = 0;
const MAIN: usize = 1;

pub struct Keeper {
    pub cache: Arc<Cache>,
    /// For the entries themselves.
    room: usize,
    /// The slots in each queue, and the bytes of their entries.
    queues: [(VecDeque<u32>, usize); 2],
    /// By slot.
    is_in_main: Vec<bool>,
    free: Vec<u32>,
    /// Part of the hashes of those that were evicted. One that comes back skips the small queue.
    ghosts: Box<[u32]>,
    crowded_until: u64,
    /// The slots of entries that were fetched ahead, by when they expire.
    watched: BinaryHeap<Reverse<(u64, u32)>>,
}

impl Keeper {
    pub fn new(bytes: usize, counts: Arc<Counts>) -> Self {
        let slots = (bytes / SMALLEST).max(1);
        Self {
            cache: Arc::new(Cache::new(slots, counts)),
            room: bytes - slots * SLOT_BYTES,
            queues: Default::default(),
            is_in_main: Vec::new(),
            free: Vec::new(),
            ghosts: vec![0; slots].into(),
            crowded_until: 0,
            watched: BinaryHeap::new(),
        }
    }

    /// Whether it has lately had to evict what had not expired.
    pub fn is_crowded(&self, now: u64) -> bool {
        now < self.crowded_until
    }

    /// `is_ahead` if no client has asked for it.
    pub fn store(&mut self, entry: &Arc<Entry>, is_ahead: bool, now: u64) {
        let hash = self.cache.hash(&entry.key.name, entry.key.variant);
        let is_kept = entry.life() > 0 && entry.bytes() <= self.room / 4;
        if let Some(Subnet::Within(network)) = entry.key.variant.subnet {
            self.cache.scopes[usize::from(network.address().is_ipv4())]
                .fetch_or(1 << network.prefix_len(), Relaxed);
        }
        entry.is_unused.store(is_ahead, Relaxed);
        let slot = match self.cache.slot(hash) {
            // What replaces it may not be kept, but the old one must not be given stale either.
            Some(slot) if !is_kept => {
                self.put(slot, Some(Arc::new(Entry::lapsed(entry.key.clone()))));
                None
            }
            Some(slot) => Some(slot),
            None => is_kept.then(|| self.claim(hash, now)).flatten(),
        };
        match slot {
            Some(slot) => self.put(slot, Some(Arc::clone(entry))),
            None => self.write_off(entry),
        }
        if let Some(slot) = slot.filter(|_| is_ahead && self.watched.len() < WATCHED) {
            self.watched.push(Reverse((entry.expires, slot as u32)));
        }
        while self.queues[SMALL].1 + self.queues[MAIN].1 > self.room && self.evict(now) {}
        self.count();
    }

    /// Counts as wasted what was fetched ahead and has expired unused.
    pub fn settle(&mut self, now: u64) {
        while let Some(&Reverse((_, slot))) = self.watched.peek().filter(|it| it.0.0 <= now) {
            self.watched.pop();
            self.cache.slots[slot as usize]
                .load()
                .iter()
                .filter(|it| it.expires <= now)
                .for_each(|it| self.write_off(it));
        }
    }

    /// Returns how many it has removed.
    pub fn flush(&mut self, is_meant: impl Fn(&Entry) -> bool) -> usize {
        let before = self.free.len();
        for queue in [SMALL, MAIN] {
            let mut slots = std::mem::take(&mut self.queues[queue].0);
            slots.retain(|&slot| {
                let is_meant =
                    self.cache.slots[slot as usize].load().as_deref().is_none_or(&is_meant);
                is_meant.then(|| self.remove(slot)).is_none()
            });
            self.queues[queue].0 = slots;
        }
        self.count();
        self.free.len() - before
    }

    fn claim(&mut self, hash: u64, now: u64) -> Option<usize> {
        if self.free.is_empty() && self.is_in_main.len() == self.cache.slots.len() {
            self.evict(now);
        }
        let row = self.cache.index.claim(hash, |_| None)?;
        let slot = self.free.pop().unwrap_or_else(|| {
            self.is_in_main.push(false);
            self.is_in_main.len() as u32 - 1
        });
        row[0].store(slot.into(), Relaxed);
        let is_back = *self.ghost(hash) == hash as u32;
        self.is_in_main[slot as usize] = is_back;
        self.queues[usize::from(is_back)].0.push_back(slot);
        Some(slot as usize)
    }

    fn put(&mut self, slot: usize, entry: Option<Arc<Entry>>) {
        let bytes = &mut self.queues[usize::from(self.is_in_main[slot])].1;
        *bytes += entry.as_ref().map_or(0, |it| it.bytes());
        if let Some(old) = self.cache.slots[slot].swap(entry.clone()) {
            *bytes -= old.bytes();
            // Being asked for again after its end is a hit too.
            let hits = old.hits.load(Relaxed).max((old.rcode != Rcode::ServFail).into());
            entry.iter().for_each(|it| it.hits.store(hits, Relaxed));
            self.write_off(&old);
        }
    }

    /// Returns whether there was anything to evict.
    fn evict(&mut self, now: u64) -> bool {
        let mut looks = LOOKS.min(self.queues[MAIN].0.len());
        loop {
            let is_small_due =
                self.queues[SMALL].1 > self.room / 10 || self.queues[MAIN].0.is_empty();
            let (queue, spares_the_live) =
                (if is_small_due && looks == 0 { SMALL } else { MAIN }, looks > 0);
            looks = looks.saturating_sub(1);
            let Some(slot) = self.queues[queue].0.pop_front() else { return false };
            let Some(entry) = self.cache.slots[slot as usize].load_full() else { continue };
            let (hits, is_live) = (entry.hits.load(Relaxed), now < entry.expires);
            if spares_the_live && is_live {
                self.queues[MAIN].0.push_back(slot);
            } else if hits > 0 {
                entry.hits.store(hits - 1, Relaxed);
                self.queues[queue].1 -= entry.bytes();
                self.queues[MAIN].1 += entry.bytes();
                self.queues[MAIN].0.push_back(slot);
                self.is_in_main[slot as usize] = true;
            } else {
                if is_live {
                    self.crowded_until = now + CROWDED_MS;
                    self.cache.counts.evictions.fetch_add(1, Relaxed);
                }
                let hash = self.remove(slot);
                *self.ghost(hash) = hash as u32;
                return true;
            }
        }
    }

    /// The slot has left its queue. Returns the hash of what it held.
    fn remove(&mut self, slot: u32) -> u64 {
        let held = self.cache.slots[slot as usize].load_full();
        let hash = held.map_or(1, |it| self.cache.hash(&it.key.name, it.key.variant));
        self.cache.index.remove(hash);
        self.put(slot as usize, None);
        self.free.push(slot);
        hash
    }

    fn ghost(&mut self, hash: u64) -> &mut u32 {
        &mut self.ghosts[(hash >> 32) as usize % self.ghosts.len()]
    }

    fn write_off(&self, entry: &Entry) {
        self.cache.counts.wasted.fetch_add(entry.take_unused().into(), Relaxed);
    }

    fn count(&self) {
        let [(small, small_bytes), (main, main_bytes)] = &self.queues;
        self.cache.counts.entries.store((small.len() + main.len()) as u64, Relaxed);
        self.cache.counts.bytes.store(
            (small_bytes + main_bytes + self.cache.slots.len() * SLOT_BYTES) as u64,
            Relaxed,
        );
    }
}
