//! Response rate limiting (RRL). It limits the UDP replies to each network, so that spoofed
//! queries cannot use the server to flood a victim.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;
use windrose_clients::IpRangeMap;
use windrose_model::{Network, RateLimit};

/// The number of token buckets. Networks that hash to the same bucket share its rate. The hash is
/// keyed, so an attacker cannot choose a collision, and a flood from all addresses at once is
/// spread too thinly to limit anyone.
const BUCKETS: usize = 1 << 18;
/// A network may accumulate the allowance of this many milliseconds.
const BURST_MS: u64 = 1000;
/// Tokens are thousandths of a reply, so a bucket gains `rate` tokens per millisecond.
const TOKENS_PER_REPLY: u64 = 1000;

/// The RRL state, which all workers share.
pub struct RateLimiter {
    settings: RateLimit,
    exempt: IpRangeMap<u32>,
    hasher: RandomState,
    /// For each bucket, the time up to which its tokens are spent, multiplied by the rate.
    spent_until: Box<[AtomicU64]>,
}

impl RateLimiter {
    /// Creates a limiter that exempts `trusted` as well as the networks in `settings`.
    pub fn new(settings: &RateLimit, trusted: &[Network]) -> Self {
        Self {
            exempt: settings.exempt.iter().chain(trusted).map(|&network| (network, 0)).collect(),
            settings: settings.clone(),
            hasher: RandomState::default(),
            spent_until: bytemuck::zeroed_slice_box(BUCKETS),
        }
    }

    /// Charges one reply to the network of `source`. Returns `false` if it is over the limit.
    #[inline]
    pub(crate) fn try_acquire(&self, source: IpAddr, now_ms: u64) -> bool {
        let (exemption, _) = self.exempt.get(source);
        if exemption.is_some() {
            return true;
        }

        let [ipv4_prefix, ipv6_prefix] = self.settings.prefixes;
        let hash = match source {
            IpAddr::V4(address) => self.hasher.hash_one(address.to_bits() >> (32 - ipv4_prefix)),
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> (128 - ipv6_prefix)),
        };

        let rate = u64::from(self.settings.rate);
        let spend = |spent_until: u64| {
            let next = spent_until.max(now_ms * rate) + TOKENS_PER_REPLY;
            (next <= (now_ms + BURST_MS) * rate).then_some(next)
        };
        self.spent_until[hash as usize % BUCKETS].try_update(Relaxed, Relaxed, spend).is_ok()
    }

    /// Returns whether a query over the limit gets a slip reply. The choice is random, or an
    /// attacker could time a flood so that the victim's own queries never got one.
    pub(crate) fn should_slip(&self) -> bool {
        self.settings.slip > 0 && fastrand::u32(..self.settings.slip) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limiter(trusted: &[Network]) -> RateLimiter {
        RateLimiter::new(
            &RateLimit { rate: 10, slip: 0, prefixes: [24, 56], exempt: vec![] },
            trusted,
        )
    }

    /// Sends one query from each address of a /24, and counts those that are allowed.
    fn allowed(limiter: &RateLimiter, now_ms: u64) -> usize {
        (0..=255u8).filter(|&host| limiter.try_acquire([192, 0, 2, host].into(), now_ms)).count()
    }

    #[test]
    fn network_gets_a_burst_of_one_second_and_then_its_rate() {
        let limiter = limiter(&[]);
        assert_eq!([0, 300, 60_000].map(|now_ms| allowed(&limiter, now_ms)), [10, 3, 10]);
    }

    #[test]
    fn trusted_network_is_exempt() {
        let limiter = limiter(&["192.0.2.0/24".parse().unwrap()]);
        assert_eq!(allowed(&limiter, 0), 256);
    }
}
