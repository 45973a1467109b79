//! The part of the cache that any thread reads.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwapOption, Guard};
use windrose_clients::Table;

use crate::{Entry, Subnet, Variant};

pub struct Cache {
    /// From a key's hash to its slot.
    pub(crate) index: Table,
    pub(crate) slots: Box<[ArcSwapOption<Entry>]>,
    /// Keyed, since clients choose the names.
    hasher: RandomState,
    /// For IPv6 and IPv4, a bit for each scope that an entry has had.
    pub(crate) scopes: [AtomicU64; 2],
    pub counts: Arc<Counts>,
}

/// They go on when the cache is replaced.
#[derive(Default)]
pub struct Counts {
    pub entries: AtomicU64,
    pub bytes: AtomicU64,
    /// Of entries that had not expired.
    pub evictions: AtomicU64,
    /// Look-ups made ahead of any client. Each is in time either used or wasted.
    pub made: AtomicU64,
    pub used: AtomicU64,
    pub wasted: AtomicU64,
}

impl Cache {
    pub(crate) fn new(slots: usize, counts: Arc<Counts>) -> Self {
        let hasher = RandomState::new();
        Self {
            index: Table::new(slots, 1, hasher.hash_one(slots)),
            slots: (0..slots).map(|_| ArcSwapOption::empty()).collect(),
            hasher,
            scopes: Default::default(),
            counts,
        }
    }

    /// Calls `work` with the entry that answers a question now, and counts that as a hit.
    #[inline]
    pub fn hit<T>(
        &self,
        name: &[u8],
        asked: Variant,
        now: u64,
        work: impl FnOnce(&Arc<Entry>) -> T,
    ) -> Option<T> {
        let found = self.search(name, asked, |it| it.is_usable(now))?;
        let entry = found.as_ref()?;
        entry.count_hit();
        if entry.take_unused() {
            self.counts.used.fetch_add(1, Relaxed);
        }
        Some(work(entry))
    }

    /// Whether or not it has expired.
    pub fn peek(&self, name: &[u8], asked: Variant) -> Option<Arc<Entry>> {
        Guard::into_inner(self.search(name, asked, |_| true)?)
    }

    pub fn entries(&self) -> impl Iterator<Item = Arc<Entry>> {
        self.slots.iter().filter_map(ArcSwapOption::load_full)
    }

    /// With a subnet, the longest scope that holds it wins (RFC 7871 §7.3.2).
    #[inline]
    fn search(
        &self,
        name: &[u8],
        asked: Variant,
        is_fit: impl Fn(&Entry) -> bool,
    ) -> Option<Guard<Option<Arc<Entry>>>> {
        let find = |variant| {
            let found = self.slots.get(self.slot(self.hash(name, variant))?)?.load();
            // The slot may have been given to another meanwhile.
            let is_ours = found
                .as_ref()
                .is_some_and(|it| *it.key.name == *name && it.key.variant == variant && is_fit(it));
            is_ours.then_some(found)
        };
        find(asked).or_else(|| {
            let network = asked.subnet.map(Subnet::network).filter(|it| it.prefix_len() > 0)?;
            let scopes = self.scopes[usize::from(network.address().is_ipv4())].load(Relaxed);
            let mut lengths = (0..=network.prefix_len())
                .rev()
                .filter(|&it| scopes.unbounded_shr(it.into()) & 1 == 1);
            lengths.find_map(|it| {
                find(Variant { subnet: Some(Subnet::Within(network.truncate(it))), ..asked })
            })
        })
    }

    /// Never 0, which the index takes for a free place.
    #[inline]
    pub(crate) fn hash(&self, name: &[u8], variant: Variant) -> u64 {
        self.hasher.hash_one((name, variant)) | 1
    }

    #[inline]
    pub(crate) fn slot(&self, hash: u64) -> Option<usize> {
        self.index.find(hash).map(|row| row[0].load(Relaxed) as usize)
    }
}
