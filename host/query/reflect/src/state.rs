//! The name server's reflection state, which the workers share with the tracker.
//!
//! Times are seconds on the workers' clock.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use siphasher::sip128::SipHasher24;
use windrose_clients::{AtomicTable, Row, join_word, resolver_group, split_word};

use crate::ReflectorState;
use crate::token::{Key, LIFETIME_SECONDS};

const MAX_GROUPS: usize = 250_000;
const MAX_QUEUED_REFLECTIONS: usize = 4096;
/// A reflection that has given no sample after this long has failed.
pub(crate) const TIMEOUT_SECONDS: u32 = LIFETIME_SECONDS + 2;

/// The word of a row that holds `backoff_until`, `failures` and, in its lowest bit, `is_trusted`.
const BACKOFF_WORD: usize = 0;
/// The word of a row that holds `completed_at` and `undersampled_sites`.
const PROGRESS_WORD: usize = 1;

/// The reflection state that survives reloads.
pub struct ReflectionState {
    secret: Key,
    /// A [`ResolverState`] for each resolver group.
    resolvers: AtomicTable,
    /// The reflections that workers have started and the tracker has not collected.
    pub(crate) started: ArrayQueue<Reflection>,
    /// The reflector state of the name server's own site.
    pub local_reflector: Arc<ReflectorState>,
}

/// A reflection that is in progress.
pub(crate) struct Reflection {
    pub(crate) id: u64,
    pub(crate) resolver: IpAddr,
    pub(crate) was_trusted: bool,
    pub(crate) site: Arc<str>,
    pub(crate) site_id: u32,
    pub(crate) started_at: u32,
}

/// How a resolver group has fared with reflections.
#[derive(Clone, Copy, Default)]
pub(crate) struct ResolverState {
    /// It is not reflected before this time.
    pub(crate) backoff_until: u32,
    pub(crate) failures: u32,
    /// Whether it completed its latest reflection.
    pub(crate) is_trusted: bool,
    /// When it last completed one.
    pub(crate) completed_at: u32,
    /// A [`site_bit`] for each site whose RTT is based on too few samples.
    pub(crate) undersampled_sites: u32,
}

/// Returns a site's bit in a set of sites. Sites that share a bit get a sample too many or too few.
#[inline]
pub(crate) fn site_bit(site_id: u32) -> u32 {
    1 << (site_id % u32::BITS)
}

#[inline]
pub(crate) fn seconds(milliseconds: u64) -> u32 {
    (milliseconds / 1000) as u32
}

impl ReflectionState {
    /// Creates an empty state. All keys are derived from `secret`.
    pub fn new(secret: Key) -> Self {
        let table_secret = SipHasher24::new_with_key(&secret).hash(b"").h1;

        Self {
            secret,
            resolvers: AtomicTable::new(MAX_GROUPS, 2, table_secret),
            started: ArrayQueue::new(MAX_QUEUED_REFLECTIONS),
            local_reflector: Arc::default(),
        }
    }

    /// Derives the key that authenticates the tokens in a site's zone.
    pub(crate) fn site_key(&self, zone: &[u8]) -> Key {
        SipHasher24::new_with_key(&self.secret).hash(zone).as_bytes()
    }

    #[inline]
    pub(crate) fn resolver(&self, resolver: IpAddr) -> ResolverState {
        let Some(row) = self.resolvers.get(resolver_group(resolver)) else {
            return ResolverState::default();
        };
        let (backoff_until, packed) = split_word(row[BACKOFF_WORD].load(Relaxed));
        let (completed_at, undersampled_sites) = split_word(row[PROGRESS_WORD].load(Relaxed));

        ResolverState {
            backoff_until,
            failures: packed >> 1,
            is_trusted: packed & 1 == 1,
            completed_at,
            undersampled_sites,
        }
    }

    /// Stores a resolver's state. A full table evicts untrusted resolvers first.
    pub(crate) fn set_resolver(&self, resolver: IpAddr, state: ResolverState) {
        // The rotation makes `is_trusted` the most significant bit.
        let priority = |row: &Row| Some(row[BACKOFF_WORD].load(Relaxed).rotate_right(1));
        let Some(row) = self.resolvers.get_or_insert(resolver_group(resolver), priority) else {
            return;
        };

        let packed = state.failures << 1 | u32::from(state.is_trusted);
        row[BACKOFF_WORD].store(join_word(state.backoff_until, packed), Relaxed);
        row[PROGRESS_WORD].store(join_word(state.completed_at, state.undersampled_sites), Relaxed);
    }
}
