//! The write side of the cache, which keeps it within its size limit.
//!
//! Eviction is S3-FIFO (Yang et al., 2023). A new entry waits in a small queue, and moves to the
//! main queue only if it is queried again. A flood of names that are queried once therefore evicts
//! only itself.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use windrose_dns::Rcode;

use crate::{Cache, CacheCounters, EcsKey, Entry};

/// The least memory that an entry takes, including [`SLOT_BYTES`].
const MIN_ENTRY_BYTES: usize = 280;
/// The memory that the tables take for each slot.
const SLOT_BYTES: usize = 48;
/// Eviction first searches this many entries of the main queue for an expired one.
const EXPIRED_SEARCH_DEPTH: usize = 8;
/// After evicting a live entry, the cache counts as under pressure for this long.
const PRESSURE_MS: u64 = 10_000;
const MAX_TRACKED_PREFETCHES: usize = 100_000;

/// The cache's only writer.
pub struct CacheWriter {
    pub cache: Arc<Cache>,
    /// The memory that the entries themselves may take.
    max_entry_bytes: usize,
    /// The queues, indexed by [`QueueId`].
    queues: [Queue; 2],
    /// The queue of each slot that has ever been used.
    slot_queues: Vec<QueueId>,
    free_slots: Vec<u32>,
    /// Parts of the hashes of evicted keys. A key that returns skips the small queue.
    ghosts: Box<[u32]>,
    pressure_until: u64,
    /// The expiry time and the slot of each prefetched entry, earliest first.
    prefetches: BinaryHeap<Reverse<(u64, u32)>>,
}

#[derive(Clone, Copy)]
enum QueueId {
    Small,
    Main,
}

#[derive(Default)]
struct Queue {
    slots: VecDeque<u32>,
    /// The memory that the entries in those slots take.
    bytes: usize,
}

impl CacheWriter {
    /// Creates an empty cache that takes at most `max_bytes` of memory.
    pub fn new(max_bytes: usize, counters: Arc<CacheCounters>) -> Self {
        let slots = (max_bytes / MIN_ENTRY_BYTES).max(1);

        Self {
            cache: Arc::new(Cache::new(slots, counters)),
            max_entry_bytes: max_bytes - slots * SLOT_BYTES,
            queues: Default::default(),
            slot_queues: Vec::new(),
            free_slots: Vec::new(),
            ghosts: vec![0; slots].into(),
            pressure_until: 0,
            prefetches: BinaryHeap::new(),
        }
    }

    /// Returns whether the cache has recently had to evict an entry that had not expired.
    pub fn is_under_pressure(&self, now: u64) -> bool {
        now < self.pressure_until
    }

    /// Stores an entry, unless its TTL is 0 or it would take over a quarter of the cache.
    ///
    /// `is_prefetch` says that no client has asked for it.
    pub fn store(&mut self, entry: &Arc<Entry>, is_prefetch: bool, now: u64) {
        if let Some(EcsKey::Within(network)) = entry.key.variant.ecs {
            self.cache.scopes(network).fetch_or(1 << network.prefix_len(), Relaxed);
        }
        entry.is_unused_prefetch.store(is_prefetch, Relaxed);

        let hash = self.cache.hash(&entry.key.name, entry.key.variant);
        let is_cacheable = entry.ttl() > 0 && entry.bytes() <= self.max_entry_bytes / 4;
        let slot = match self.cache.slot(hash) {
            Some(slot) if is_cacheable => Some(slot),
            None if is_cacheable => self.allocate_slot(hash, now),
            // The new entry cannot be stored, but the old one must not be served stale either.
            Some(slot) => {
                self.replace(slot, Some(Arc::new(Entry::tombstone(entry.key.clone()))));
                None
            }
            None => None,
        };

        if let Some(slot) = slot {
            self.replace(slot, Some(Arc::clone(entry)));
            if is_prefetch && self.prefetches.len() < MAX_TRACKED_PREFETCHES {
                self.prefetches.push(Reverse((entry.expires, slot as u32)));
            }
        } else {
            self.count_if_wasted(entry);
        }

        while self.entry_bytes() > self.max_entry_bytes && self.evict(now) {}
        self.update_gauges();
    }

    /// Counts as wasted the prefetched entries that have expired unused.
    pub fn count_expired_prefetches(&mut self, now: u64) {
        while let Some(&Reverse((expires, slot))) = self.prefetches.peek()
            && expires <= now
        {
            self.prefetches.pop();
            if let Some(entry) = self.entry_in(slot)
                && entry.expires <= now
            {
                self.count_if_wasted(&entry);
            }
        }
    }

    /// Removes the entries that `should_remove` selects, and returns how many there were.
    pub fn flush(&mut self, should_remove: impl Fn(&Entry) -> bool) -> usize {
        let free_before = self.free_slots.len();

        for queue in [QueueId::Small, QueueId::Main] {
            for slot in std::mem::take(&mut self.queue_mut(queue).slots) {
                if self.entry_in(slot).is_none_or(|entry| should_remove(&entry)) {
                    self.free_slot(slot);
                } else {
                    self.queue_mut(queue).slots.push_back(slot);
                }
            }
        }

        self.update_gauges();
        self.free_slots.len() - free_before
    }

    /// Assigns a slot to a new key, and adds the slot to a queue.
    fn allocate_slot(&mut self, hash: u64, now: u64) -> Option<usize> {
        if self.free_slots.is_empty() && self.slot_queues.len() == self.cache.slots.len() {
            self.evict(now);
        }

        let row = self.cache.index.get_or_insert(hash, |_| None)?;
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slot_queues.push(QueueId::Small);
            self.slot_queues.len() as u32 - 1
        });
        row[0].store(slot.into(), Relaxed);

        let was_evicted = *self.ghost(hash) == hash as u32;
        self.enqueue(slot, if was_evicted { QueueId::Main } else { QueueId::Small });
        Some(slot as usize)
    }

    fn enqueue(&mut self, slot: u32, queue: QueueId) {
        self.slot_queues[slot as usize] = queue;
        self.queue_mut(queue).slots.push_back(slot);
    }

    /// Replaces the content of a slot, which stays where it is in its queue.
    fn replace(&mut self, slot: usize, entry: Option<Arc<Entry>>) {
        let queue = self.slot_queues[slot];
        self.queue_mut(queue).bytes += entry.as_ref().map_or(0, |entry| entry.bytes());

        let Some(old) = self.cache.slots[slot].swap(entry.clone()) else { return };
        self.queue_mut(queue).bytes -= old.bytes();
        if let Some(entry) = entry {
            // Being queried again after expiry counts as a hit too.
            let min_hits = u8::from(old.rcode != Rcode::ServFail);
            entry.hits.store(old.hits.load(Relaxed).max(min_hits), Relaxed);
        }
        self.count_if_wasted(&old);
    }

    /// Evicts one entry, and returns whether there was one to evict.
    fn evict(&mut self, now: u64) -> bool {
        let mut searches_left = EXPIRED_SEARCH_DEPTH.min(self.queue(QueueId::Main).slots.len());

        loop {
            let is_searching = searches_left > 0;
            searches_left = searches_left.saturating_sub(1);
            let queue = if is_searching { QueueId::Main } else { self.queue_to_evict_from() };

            let Some(slot) = self.queue_mut(queue).slots.pop_front() else { return false };
            let Some(entry) = self.entry_in(slot) else { continue };
            let hits = entry.hits.load(Relaxed);
            let is_live = now < entry.expires;

            if is_searching && is_live {
                self.enqueue(slot, QueueId::Main);
            } else if hits > 0 {
                entry.hits.store(hits - 1, Relaxed);
                self.queue_mut(queue).bytes -= entry.bytes();
                self.queue_mut(QueueId::Main).bytes += entry.bytes();
                self.enqueue(slot, QueueId::Main);
            } else {
                if is_live {
                    self.pressure_until = now + PRESSURE_MS;
                    self.cache.counters.evictions.fetch_add(1, Relaxed);
                }
                let hash = self.free_slot(slot);
                *self.ghost(hash) = hash as u32;
                return true;
            }
        }
    }

    fn queue_to_evict_from(&self) -> QueueId {
        let is_small_over_quota = self.queue(QueueId::Small).bytes > self.max_entry_bytes / 10;

        if is_small_over_quota || self.queue(QueueId::Main).slots.is_empty() {
            QueueId::Small
        } else {
            QueueId::Main
        }
    }

    /// Frees a slot that has left its queue, and returns the hash of the key that it held.
    fn free_slot(&mut self, slot: u32) -> u64 {
        let entry = self.entry_in(slot);
        let hash = entry.map_or(1, |entry| self.cache.hash(&entry.key.name, entry.key.variant));

        self.cache.index.remove(hash);
        self.replace(slot as usize, None);
        self.free_slots.push(slot);
        hash
    }

    fn entry_in(&self, slot: u32) -> Option<Arc<Entry>> {
        self.cache.slots[slot as usize].load_full()
    }

    fn queue(&self, id: QueueId) -> &Queue {
        &self.queues[id as usize]
    }

    fn queue_mut(&mut self, id: QueueId) -> &mut Queue {
        &mut self.queues[id as usize]
    }

    fn entry_bytes(&self) -> usize {
        self.queues.iter().map(|queue| queue.bytes).sum()
    }

    fn ghost(&mut self, hash: u64) -> &mut u32 {
        &mut self.ghosts[(hash >> 32) as usize % self.ghosts.len()]
    }

    /// Counts an entry that can no longer be served as wasted, if it is an unused prefetch.
    fn count_if_wasted(&self, entry: &Entry) {
        if entry.take_unused_prefetch() {
            self.cache.counters.prefetches_wasted.fetch_add(1, Relaxed);
        }
    }

    fn update_gauges(&self) {
        let entries: usize = self.queues.iter().map(|queue| queue.slots.len()).sum();
        let bytes = self.entry_bytes() + self.cache.slots.len() * SLOT_BYTES;

        self.cache.counters.entries.store(entries as u64, Relaxed);
        self.cache.counters.bytes.store(bytes as u64, Relaxed);
    }
}
