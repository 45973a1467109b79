//! Bounds the UDP replies to each network, so that forged queries cannot turn us on a victim.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;
use windrose_clients::Spans;
use windrose_model::{Network, RateLimit};

/// Networks that fall into one slot share its rate. With a keyed hash no one can choose to, and a flood from
/// all addresses at once spreads too thinly to limit anyone.
const SLOTS: usize = 1 << 18;
/// A network may save up this much of its rate.
const BURST_MS: u64 = 1000;

pub struct Limiter {
    settings: RateLimit,
    exempt: Spans<u32>,
    hasher: RandomState,
    /// Up to when each slot's allowance is spent, in thousandths of a reply. The cores share them.
    spent: Box<[AtomicU64]>,
}

impl Limiter {
    /// `trusted` are exempt too.
    pub fn new(settings: &RateLimit, trusted: &[Network]) -> Self {
        Self {
            exempt: settings.exempt.iter().chain(trusted).map(|&it| (it, 0)).collect(),
            settings: settings.clone(),
            hasher: RandomState::default(),
            spent: bytemuck::zeroed_slice_box(SLOTS),
        }
    }

    /// Whether a reply may go to `source`, which is then counted.
    #[inline]
    pub(crate) fn admits(&self, source: IpAddr, now: u64) -> bool {
        if self.exempt.get(source).0.is_some() {
            return true;
        }
        let [v4, v6] = self.settings.prefixes;
        let hash = match source {
            IpAddr::V4(it) => self.hasher.hash_one(it.to_bits() >> (32 - v4)),
            IpAddr::V6(it) => self.hasher.hash_one(it.to_bits() >> (128 - v6)),
        };
        let rate = u64::from(self.settings.rate);
        let spend = |spent: u64| {
            Some(spent.max(now * rate) + 1000).filter(|&it| it <= (now + BURST_MS) * rate)
        };
        self.spent[hash as usize % SLOTS].try_update(Relaxed, Relaxed, spend).is_ok()
    }

    /// Whether a client that is not admitted is told to come back. It is by chance, or a flood could be timed
    /// to take every such reply from the victim.
    pub(crate) fn slips(&self) -> bool {
        self.settings.slip > 0 && fastrand::u32(..self.settings.slip) == 0
    }
}
