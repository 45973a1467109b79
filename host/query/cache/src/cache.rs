//! The read side of the cache, which any thread may use.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwapOption, Guard};
use windrose_clients::AtomicTable;
use windrose_model::Network;

use crate::{EcsKey, Entry, Variant};

/// Cached answers, which are read without a lock.
pub struct Cache {
    /// A map from a key's hash to its slot.
    pub(crate) index: AtomicTable,
    pub(crate) slots: Box<[ArcSwapOption<Entry>]>,
    /// The hash is keyed, since clients choose the names.
    hasher: RandomState,
    /// A bit for each ECS scope that an IPv4 entry has had.
    ipv4_scopes: AtomicU64,
    ipv6_scopes: AtomicU64,
    pub counters: Arc<CacheCounters>,
}

/// The cache's statistics. They carry over when the cache is replaced.
#[derive(Default)]
pub struct CacheCounters {
    pub entries: AtomicU64,
    pub bytes: AtomicU64,
    /// The entries that were evicted before they expired.
    pub evictions: AtomicU64,
    /// The prefetches that were started. Each is eventually counted as used or as wasted.
    pub prefetches: AtomicU64,
    pub prefetches_used: AtomicU64,
    pub prefetches_wasted: AtomicU64,
}

impl Cache {
    pub(crate) fn new(slots: usize, counters: Arc<CacheCounters>) -> Self {
        let hasher = RandomState::new();

        Self {
            index: AtomicTable::new(slots, 1, hasher.hash_one(slots)),
            slots: (0..slots).map(|_| ArcSwapOption::empty()).collect(),
            hasher,
            ipv4_scopes: AtomicU64::new(0),
            ipv6_scopes: AtomicU64::new(0),
            counters,
        }
    }

    /// Calls `on_hit` with the entry that can answer a question now, and counts the hit.
    #[inline]
    pub fn hit<T>(
        &self,
        name: &[u8],
        variant: Variant,
        now: u64,
        on_hit: impl FnOnce(&Arc<Entry>) -> T,
    ) -> Option<T> {
        let guard = self.search(name, variant, |entry| entry.is_usable(now))?;
        let entry = guard.as_ref()?;

        entry.count_hit();
        if entry.take_unused_prefetch() {
            self.counters.prefetches_used.fetch_add(1, Relaxed);
        }
        Some(on_hit(entry))
    }

    /// Returns the entry for a question even if it has expired, and does not count a hit.
    pub fn peek(&self, name: &[u8], variant: Variant) -> Option<Arc<Entry>> {
        Guard::into_inner(self.search(name, variant, |_| true)?)
    }

    /// Returns all entries, including expired ones.
    pub fn entries(&self) -> impl Iterator<Item = Arc<Entry>> {
        self.slots.iter().filter_map(ArcSwapOption::load_full)
    }

    /// Finds an entry that `accept` returns true for.
    ///
    /// For a query with ECS, the longest scope that contains its prefix wins (RFC 7871 §7.3.2).
    #[inline]
    fn search(
        &self,
        name: &[u8],
        variant: Variant,
        accept: impl Fn(&Entry) -> bool,
    ) -> Option<Guard<Option<Arc<Entry>>>> {
        let find_exact = |variant| {
            let slot = self.slot(self.hash(name, variant))?;
            let guard = self.slots.get(slot)?.load();
            // The slot may have been reused since the index was read.
            let is_match = guard.as_ref().is_some_and(|entry| {
                *entry.key.name == *name && entry.key.variant == variant && accept(entry)
            });
            is_match.then_some(guard)
        };
        if let Some(found) = find_exact(variant) {
            return Some(found);
        }

        let network = variant.ecs?.network();
        if network.prefix_len() == 0 {
            return None;
        }

        let scopes = self.scopes(network).load(Relaxed);
        (0..=network.prefix_len())
            .rev()
            .filter(|&scope| scopes.unbounded_shr(scope.into()) & 1 == 1)
            .map(|scope| EcsKey::Within(network.truncate(scope)))
            .find_map(|subnet| find_exact(Variant { ecs: Some(subnet), ..variant }))
    }

    /// Returns the set of ECS scopes that entries in a network's address family have had.
    #[inline]
    pub(crate) fn scopes(&self, network: Network) -> &AtomicU64 {
        if network.address().is_ipv4() { &self.ipv4_scopes } else { &self.ipv6_scopes }
    }

    /// Hashes a key. The result is never 0, which marks a free slot in the index.
    #[inline]
    pub(crate) fn hash(&self, name: &[u8], variant: Variant) -> u64 {
        self.hasher.hash_one((name, variant)) | 1
    }

    #[inline]
    pub(crate) fn slot(&self, hash: u64) -> Option<usize> {
        self.index.get(hash).map(|row| row[0].load(Relaxed) as usize)
    }
}
