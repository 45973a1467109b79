//! One client group of one service. Times are in seconds.

use windrose_clients::Answer;

use crate::{AVERAGING, fading};

/// The answers of this many caches are kept for each family. Further ones are counted by their
/// queries, up to a limit, since anyone can send those.
const CACHES: usize = 8;
const MOST_CACHES: f64 = 64.0;
/// A query that follows another this closely is the same look-up, sent again.
const RETRY: f64 = 2.0;
/// Resolvers that prefetch do so in the last tenth of the TTL.
const PREFETCH: f64 = 0.1;
/// Caches count whole seconds, so a shorter wait cannot be told.
const SHORTEST_WAIT: f64 = 0.1;
/// The waits so far count for this much beside a new one, and fade with this time constant.
const KEPT: f64 = 0.95;
const MEMORY: f64 = 3600.0;
/// A group that has asked once is taken to wait this long.
const USUAL_WAIT: f64 = 60.0;
/// A resolver may keep an answer for longer than it should.
const GRACE: f64 = 60.0;
/// A group is forgotten this long after its last answer has expired.
const ABSENCE: f64 = 1800.0;

/// An address that a cache holds.
pub(crate) struct Lease {
    pub(crate) endpoint: u16,
    is_ipv6: bool,
    /// Whether it was the first of its reply.
    leads: bool,
    /// Its part of its reply.
    share: f32,
    given: f64,
    pub(crate) until: f64,
}

#[derive(Default)]
pub(crate) struct Group {
    pub(crate) leases: Vec<Lease>,
    /// Fading sums: how often it came back after an answer expired, and how long that took.
    returns: f64,
    waited: f64,
    /// Fading counts of its queries and of its logged requests.
    queries: f64,
    pub(crate) logged: f64,
    first_seen: f64,
    /// Whether it is a client subnet, so that logs show all its requests.
    pub(crate) is_subnet: bool,
    /// Whether its latest reply is among the leases.
    is_kept: bool,
    /// Requests a second.
    pub(crate) rate: f64,
}

impl Group {
    pub(crate) fn new(now: f64) -> Self {
        Self { first_seen: now, ..Self::default() }
    }

    pub(crate) fn take(&mut self, answer: Answer) {
        let (now, leads) = (answer.now_ms as f64 / 1000.0, answer.place.0 == 0);
        let Answer { endpoint, is_ipv6, is_subnet, ttl, place: (_, count), .. } = answer;
        if leads {
            (self.queries, self.is_subnet) = (self.queries + 1.0, is_subnet);
            let due = |it: &Lease| it.until - PREFETCH * (it.until - it.given);
            let renewed = self.leases.extract_if(.., |it| it.is_ipv6 == is_ipv6 && due(it) <= now);
            let waits = renewed.map(|it| now - if it.until <= now { it.until } else { due(&it) });
            if let Some(wait) = waits.reduce(f64::min) {
                (self.returns, self.waited) =
                    (KEPT * self.returns + 1.0, KEPT * self.waited + wait.max(SHORTEST_WAIT));
            }
            // It is the oldest answers that tell the next wait, so those are the ones that are kept.
            let is_retry =
                self.leases.iter().any(|it| it.is_ipv6 == is_ipv6 && now - it.given < RETRY);
            self.is_kept = !is_retry && self.caches(is_ipv6, now) < CACHES;
        }
        if self.is_kept && self.leases.len() < 8 * CACHES {
            self.leases.reserve_exact(1);
            self.leases.push(Lease {
                endpoint,
                is_ipv6,
                leads,
                share: 1.0 / f32::from(count),
                given: now,
                until: now + f64::from(ttl),
            });
        }
    }

    fn caches(&self, is_ipv6: bool, now: f64) -> usize {
        self.leases.iter().filter(|it| it.leads && it.is_ipv6 == is_ipv6 && it.until > now).count()
    }

    pub(crate) fn fade(&mut self, seconds: f64) {
        let (slow, fast) = (fading(seconds, MEMORY), fading(seconds, AVERAGING));
        (self.returns, self.waited) = (self.returns * slow, self.waited * slow);
        (self.queries, self.logged) = (self.queries * fast, self.logged * fast);
    }

    /// How often its clients ask their resolvers. A cache comes back after the TTL and the wait for
    /// its next client, so the mean wait is the inverse of that. Several caches hold an answer each.
    pub(crate) fn look_ups(&self, now: f64) -> f64 {
        let caches =
            match (self.caches(false, now).max(self.caches(true, now)), self.leases.last()) {
                (CACHES.., Some(it)) => (self.queries / AVERAGING * (it.until - it.given))
                    .clamp(CACHES as f64, MOST_CACHES),
                (counted, _) => counted.max(1) as f64,
            };
        let (returns, waited) =
            if self.returns > 0.0 { (self.returns, self.waited) } else { (1.0, USUAL_WAIT) };
        let each = returns / (waited + self.overdue(now).max(0.0));
        // Clients that have no cache ask us every time.
        (each * caches).max((self.queries - 2.0) / AVERAGING)
    }

    /// By the logs, which have been read since `since`.
    pub(crate) fn requests(&self, now: f64, since: f64) -> f64 {
        let watched = (now - since.max(self.first_seen)).max(RETRY);
        self.logged / (AVERAGING * (1.0 - fading(watched, AVERAGING)))
    }

    /// The leases that its new clients follow, each with its part of the group's rate. Until it
    /// comes back those are its latest ones, even if they have just expired.
    pub(crate) fn shares(&self, now: f64) -> impl Iterator<Item = (&Lease, f64)> {
        let overdue = self.overdue(now);
        let horizon = if overdue < GRACE { now - overdue.max(0.0) } else { now };
        let leases = self.leases.iter().filter(move |it| it.until >= horizon - 1e-6);
        let whole: f64 = leases.clone().map(|it| f64::from(it.share)).sum();
        leases.map(move |it| (it, self.rate * f64::from(it.share) / whole))
    }

    pub(crate) fn has_left(&self, now: f64) -> bool {
        self.overdue(now) > ABSENCE
    }

    /// Whether it has ever come back, or shown in a log.
    pub(crate) fn is_regular(&self) -> bool {
        self.returns > 0.0 || self.logged > 0.0
    }

    /// Since its last answer expired; negative before that.
    fn overdue(&self, now: f64) -> f64 {
        now - self.leases.iter().map(|it| it.until).fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The estimate after an hour in which a query has come at each of these seconds of every 100.
    fn look_ups(seconds: &[f64], ttl: u32) -> f64 {
        let (mut group, mut last) = (Group::new(0.0), 0.0);
        for now in
            (0..36).flat_map(|round| seconds.iter().map(move |it| f64::from(round) * 100.0 + it))
        {
            group.fade(now - std::mem::replace(&mut last, now));
            group.take(Answer {
                service: 0,
                group: 0,
                endpoint: 0,
                is_ipv6: false,
                is_subnet: false,
                is_coloured: false,
                place: (0, 1),
                ttl,
                now_ms: (now * 1000.0) as u64,
            });
        }
        (group.look_ups(last) * 100.0).round() / 100.0
    }

    #[test]
    fn look_ups_follow_from_the_wait_after_each_answer() {
        assert_eq!([look_ups(&[0.0], 98), look_ups(&[0.0], 80)], [0.5, 0.05]);
        assert_eq!(look_ups(&[0.0, 0.0], 80), 0.05, "a query that is sent twice");
        assert_eq!(look_ups(&[0.0, 30.0, 60.0], 98), 1.5, "three caches");
        assert_eq!(look_ups(&[0.0], 110), 1.0, "a cache that prefetches");
        let farm = look_ups(&Vec::from_iter((0..20).map(|it| f64::from(it) * 5.0)), 99);
        assert!((15.0..25.0).contains(&farm), "twenty caches: {farm}");
        let uncached = look_ups(&Vec::from_iter((0..1000).map(|it| f64::from(it) / 10.0)), 60);
        assert!(uncached >= 9.9, "{uncached}");
    }
}
