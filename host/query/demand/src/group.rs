//! The demand model of one client group. Times are in seconds.
//!
//! A *wait* is the time from when a resolver's cached answer expires until the resolver queries
//! again, which it does when its next client looks the name up.

use windrose_clients::AnswerEvent;

use crate::decay::{AVERAGING_TIME, decay_factor};

/// The answers of this many resolver caches are tracked for each address family.
const TRACKED_CACHES: usize = 8;
const MAX_TRACKED_ADDRESSES: usize = 8 * TRACKED_CACHES;
/// Further caches are estimated from the query rate, but only up to this number, since anyone can
/// send queries.
const MAX_CACHES: f64 = 64.0;
/// A query that follows another this closely is a retransmission.
const RETRY_WINDOW: f64 = 2.0;
/// Resolvers that prefetch do so in this last fraction of the TTL.
const PREFETCH_FRACTION: f64 = 0.1;
/// Caches count whole seconds, so a shorter wait cannot be measured.
const MIN_WAIT: f64 = 0.1;
/// The weight of the earlier waits when a new one is added.
const WAIT_HISTORY_WEIGHT: f64 = 0.95;
/// The time constant with which the earlier waits decay.
const WAIT_DECAY_TIME: f64 = 3600.0;
/// The wait that is assumed for a group that has queried only once.
const DEFAULT_WAIT: f64 = 60.0;
/// A resolver may keep using an answer for this long after its TTL.
const EXPIRY_GRACE: f64 = 60.0;
/// A group is removed this long after its last answer has expired.
const INACTIVE_AFTER: f64 = 1800.0;

/// An address that a resolver has in its cache.
pub(crate) struct CachedAddress {
    pub(crate) endpoint: u16,
    is_ipv6: bool,
    /// Whether it was the first address of its reply.
    is_first: bool,
    /// The inverse of the number of addresses in its reply.
    share: f32,
    answered: f64,
    pub(crate) expires: f64,
}

impl CachedAddress {
    fn ttl(&self) -> f64 {
        self.expires - self.answered
    }

    /// Returns the time from which a prefetching resolver refreshes it.
    fn prefetch_time(&self) -> f64 {
        self.expires - PREFETCH_FRACTION * self.ttl()
    }

    /// Returns the wait of a resolver that refreshes it now.
    fn wait(&self, now: f64) -> f64 {
        now - if self.expires <= now { self.expires } else { self.prefetch_time() }
    }
}

#[derive(Default)]
pub(crate) struct Group {
    pub(crate) cached: Vec<CachedAddress>,
    /// A decaying count of the waits that were seen.
    wait_count: f64,
    /// The decaying sum of those waits.
    wait_total: f64,
    /// A decaying count of its queries.
    queries: f64,
    /// A decaying count of its logged requests.
    pub(crate) logged: f64,
    first_seen: f64,
    /// Whether it comes from an ECS option, in which case the logs show all its requests.
    pub(crate) is_ecs: bool,
    /// Whether the addresses of its latest reply are added to `cached`.
    tracks_reply: bool,
    /// The estimated requests per second.
    pub(crate) rate: f64,
}

impl Group {
    pub(crate) fn new(now: f64) -> Self {
        Self { first_seen: now, ..Self::default() }
    }

    pub(crate) fn record_answer(&mut self, answer: AnswerEvent) {
        let now = answer.now_ms as f64 / 1000.0;
        let (index, count) = answer.position;
        let is_first = index == 0;

        if is_first {
            self.is_ecs = answer.is_ecs;
            self.record_query(answer.is_ipv6, now);
        }

        if self.tracks_reply && self.cached.len() < MAX_TRACKED_ADDRESSES {
            self.cached.reserve_exact(1);
            self.cached.push(CachedAddress {
                endpoint: answer.endpoint,
                is_ipv6: answer.is_ipv6,
                is_first,
                share: 1.0 / f32::from(count),
                answered: now,
                expires: now + f64::from(answer.ttl),
            });
        }
    }

    fn record_query(&mut self, is_ipv6: bool, now: f64) {
        self.queries += 1.0;

        let refreshed = self
            .cached
            .extract_if(.., |address| address.is_ipv6 == is_ipv6 && address.prefetch_time() <= now);
        if let Some(wait) = refreshed.map(|address| address.wait(now)).reduce(f64::min) {
            self.wait_count = WAIT_HISTORY_WEIGHT * self.wait_count + 1.0;
            self.wait_total = WAIT_HISTORY_WEIGHT * self.wait_total + wait.max(MIN_WAIT);
        }

        // The oldest answers reveal the next wait, so a full list ignores the new ones.
        let is_retry = self
            .cached
            .iter()
            .any(|address| address.is_ipv6 == is_ipv6 && now - address.answered < RETRY_WINDOW);
        self.tracks_reply = !is_retry && self.tracked_caches(is_ipv6, now) < TRACKED_CACHES;
    }

    /// Counts the unexpired replies of one family, each of which is in a different cache.
    fn tracked_caches(&self, is_ipv6: bool, now: f64) -> usize {
        let is_counted = |address: &&CachedAddress| {
            address.is_first && address.is_ipv6 == is_ipv6 && address.expires > now
        };
        self.cached.iter().filter(is_counted).count()
    }

    pub(crate) fn decay(&mut self, elapsed: f64) {
        let wait_factor = decay_factor(elapsed, WAIT_DECAY_TIME);
        self.wait_count *= wait_factor;
        self.wait_total *= wait_factor;

        let count_factor = decay_factor(elapsed, AVERAGING_TIME);
        self.queries *= count_factor;
        self.logged *= count_factor;
    }

    /// Estimates how many times a second the group's clients query their resolvers.
    ///
    /// For one cache this is the inverse of the mean wait. A group may have several caches, each
    /// with its own answer.
    pub(crate) fn lookup_rate(&self, now: f64) -> f64 {
        let overdue = self.time_since_expiry(now).max(0.0);
        let rate_per_cache = if self.wait_count > 0.0 {
            self.wait_count / (self.wait_total + overdue)
        } else {
            1.0 / (DEFAULT_WAIT + overdue)
        };

        // Clients that have no cache send a query for every lookup.
        let uncached_rate = (self.queries - 2.0) / AVERAGING_TIME;
        (rate_per_cache * self.estimated_caches(now)).max(uncached_rate)
    }

    fn estimated_caches(&self, now: f64) -> f64 {
        let tracked = self.tracked_caches(false, now).max(self.tracked_caches(true, now));

        match self.cached.last() {
            Some(latest) if tracked >= TRACKED_CACHES => {
                let queries_per_ttl = self.queries / AVERAGING_TIME * latest.ttl();
                queries_per_ttl.clamp(TRACKED_CACHES as f64, MAX_CACHES)
            }
            _ => tracked.max(1) as f64,
        }
    }

    /// Returns the request rate in the access logs, which have been read since `logs_since`.
    pub(crate) fn logged_rate(&self, now: f64, logs_since: f64) -> f64 {
        let observed = (now - logs_since.max(self.first_seen)).max(RETRY_WINDOW);
        self.logged / (AVERAGING_TIME * (1.0 - decay_factor(observed, AVERAGING_TIME)))
    }

    /// Returns the addresses that new clients use, each with its part of the group's rate.
    ///
    /// Until the group queries again these are its latest addresses, even if they just expired.
    pub(crate) fn rate_by_address(&self, now: f64) -> impl Iterator<Item = (&CachedAddress, f64)> {
        let overdue = self.time_since_expiry(now);
        let cutoff = if overdue < EXPIRY_GRACE { now - overdue.max(0.0) } else { now };

        let in_use = self.cached.iter().filter(move |address| address.expires >= cutoff - 1e-6);
        let total_share: f64 = in_use.clone().map(|address| f64::from(address.share)).sum();
        in_use.map(move |address| (address, self.rate * f64::from(address.share) / total_share))
    }

    pub(crate) fn is_inactive(&self, now: f64) -> bool {
        self.time_since_expiry(now) > INACTIVE_AFTER
    }

    /// Returns whether the group has ever refreshed an answer, or appeared in a log.
    pub(crate) fn is_regular(&self) -> bool {
        self.wait_count > 0.0 || self.logged > 0.0
    }

    /// Returns the time since its last answer expired, which is negative until it does.
    fn time_since_expiry(&self, now: f64) -> f64 {
        now - self.cached.iter().map(|address| address.expires).fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the estimate after an hour with a query at each of these `offsets` in every 100 s.
    fn lookup_rate(offsets: &[f64], ttl: u32) -> f64 {
        let mut group = Group::new(0.0);
        let mut last = 0.0;

        for period in 0..36 {
            for offset in offsets {
                let now = f64::from(period) * 100.0 + offset;
                group.decay(now - last);
                last = now;
                group.record_answer(AnswerEvent {
                    service: 0,
                    group: 0,
                    endpoint: 0,
                    is_ipv6: false,
                    is_ecs: false,
                    is_coloured: false,
                    position: (0, 1),
                    ttl,
                    now_ms: (now * 1000.0) as u64,
                });
            }
        }

        (group.lookup_rate(last) * 100.0).round() / 100.0
    }

    #[test]
    fn lookup_rate_follows_from_the_wait_after_each_expiry() {
        assert_eq!([lookup_rate(&[0.0], 98), lookup_rate(&[0.0], 80)], [0.5, 0.05]);
        assert_eq!(lookup_rate(&[0.0, 0.0], 80), 0.05, "a retransmitted query");
        assert_eq!(lookup_rate(&[0.0, 30.0, 60.0], 98), 1.5, "three caches");
        assert_eq!(lookup_rate(&[0.0], 110), 1.0, "a cache that prefetches");

        let offsets: Vec<_> = (0..20).map(|index| f64::from(index) * 5.0).collect();
        let farm = lookup_rate(&offsets, 99);
        assert!((15.0..25.0).contains(&farm), "twenty caches: {farm}");

        let offsets: Vec<_> = (0..1000).map(|index| f64::from(index) / 10.0).collect();
        let uncached = lookup_rate(&offsets, 60);
        assert!(uncached >= 9.9, "{uncached}");
    }
}
