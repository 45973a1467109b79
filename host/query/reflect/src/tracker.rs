//! Follows each reflection until it completes or times out, off the query path.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use windrose_clients::resolver_group;

use crate::state::{Reflection, ResolverState, TIMEOUT_SECONDS, seconds, site_bit};
use crate::{ReflectionState, Sample};

const MAX_IN_PROGRESS: usize = 200_000;
const MAX_FILTERS: usize = 500_000;
/// A resolver that fails a reflection is not reflected for this long. The backoff quadruples with
/// each further failure, up to a day.
const INITIAL_BACKOFF_SECONDS: u32 = 600;
const MAX_BACKOFF_SECONDS: u32 = 86_400;
/// The backoff has reached its maximum after this many failures.
const MAX_FAILURES: u32 = 4;
/// When this many resolver groups fail at a site and none succeeds, the site is taken to be
/// unreachable. It is then suspended for [`INITIAL_BACKOFF_SECONDS`].
const FAILED_GROUPS_TO_SUSPEND: usize = 5;
/// A retry or a handshake inflates a sample, so an RTT is confirmed only by this many samples.
const SAMPLES_TO_CONFIRM: u8 = 3;

/// Matches samples to the reflections that workers started, and handles those that time out.
#[derive(Default)]
pub struct ReflectionTracker {
    in_progress: HashMap<u64, Reflection>,
    /// The id and the deadline of each reflection, earliest first.
    deadlines: VecDeque<(u64, u32)>,
    /// A filter for each resolver group and site.
    filters: HashMap<(u64, Arc<str>), MinFilter>,
    sites: HashMap<Arc<str>, SiteHealth>,
}

#[derive(Default)]
struct SiteHealth {
    /// The second in which a reflection last completed at the site.
    completed_at: Option<u32>,
    /// The resolver groups whose reflections have failed since then.
    failed_groups: HashSet<u64>,
    suspended_until: u32,
}

/// The result of a completed reflection.
#[derive(Debug, PartialEq)]
pub struct ReflectionResult {
    /// The resolver that sent the first query, even if another in its farm followed the chain.
    pub resolver: IpAddr,
    /// The lowest RTT in the window.
    pub milliseconds: u32,
    /// Whether there are enough samples for it to replace a lower measurement.
    pub is_confirmed: bool,
}

/// The minimum of the samples in a sliding window, which advances half a window at a time.
#[derive(Default)]
struct MinFilter {
    /// The number of the latest half-window that has samples.
    half_window: u32,
    current: Option<Summary>,
    previous: Option<Summary>,
}

#[derive(Clone, Copy)]
struct Summary {
    min_ms: u32,
    count: u8,
}

impl Summary {
    fn merge(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self {
            min_ms: self.min_ms.min(other.min_ms),
            count: self.count.saturating_add(other.count),
        })
    }
}

impl MinFilter {
    /// Adds a sample, and returns the summary of the whole window.
    fn add(&mut self, half_window: u32, milliseconds: u32) -> Summary {
        match half_window.wrapping_sub(self.half_window) {
            0 => {}
            1 => self.previous = self.current.take(),
            _ => *self = Self::default(),
        }
        self.half_window = half_window;

        let current = Summary { min_ms: milliseconds, count: 1 }.merge(self.current);
        self.current = Some(current);
        current.merge(self.previous)
    }
}

impl ReflectionTracker {
    /// Collects the reflections that the workers have started.
    pub fn collect_started(&mut self, state: &ReflectionState) {
        while self.deadlines.len() < MAX_IN_PROGRESS
            && let Some(reflection) = state.started.pop()
        {
            self.deadlines.push_back((reflection.id, reflection.started_at + TIMEOUT_SECONDS));
            self.in_progress.insert(reflection.id, reflection);
        }
    }

    /// Completes the reflection that a sample from `site` belongs to.
    ///
    /// Only a reflection's first sample counts, and only if it is from the site that was chosen.
    pub fn complete(
        &mut self,
        state: &ReflectionState,
        site: &str,
        sample: Sample,
        window: Duration,
        now_ms: u64,
    ) -> Option<ReflectionResult> {
        if *self.in_progress.get(&sample.number)?.site != *site {
            return None;
        }
        let Reflection { resolver, site, site_id, .. } = self.in_progress.remove(&sample.number)?;
        let now = seconds(now_ms);

        let health = self.sites.entry(Arc::clone(&site)).or_default();
        health.completed_at = Some(now);
        health.failed_groups.clear();

        let half_window = (u128::from(now_ms) * 2 / window.as_millis()) as u32;
        self.make_room_for_filter(half_window);
        let filter = self.filters.entry((resolver_group(resolver), site)).or_default();
        let summary = filter.add(half_window, sample.milliseconds);
        let is_confirmed = summary.count >= SAMPLES_TO_CONFIRM;

        let old = state.resolver(resolver);
        let undersampled_sites = if is_confirmed {
            old.undersampled_sites & !site_bit(site_id)
        } else {
            old.undersampled_sites | site_bit(site_id)
        };
        let new = ResolverState {
            backoff_until: 0,
            failures: old.failures.saturating_sub(1),
            is_trusted: true,
            completed_at: now,
            undersampled_sites,
        };
        state.set_resolver(resolver, new);

        Some(ReflectionResult { resolver, milliseconds: summary.min_ms, is_confirmed })
    }

    /// At the limit, drops the filters that have aged out, or all if that does not free half.
    fn make_room_for_filter(&mut self, half_window: u32) {
        if self.filters.len() < MAX_FILTERS {
            return;
        }

        self.filters.retain(|_, filter| filter.half_window + 1 >= half_window);
        if self.filters.len() > MAX_FILTERS / 2 {
            self.filters.clear();
        }
    }

    /// Returns whether a site is left out of reflection because resolvers cannot reach it.
    pub fn is_suspended(&self, site: &str, now_ms: u64) -> bool {
        self.sites.get(site).is_some_and(|health| seconds(now_ms) < health.suspended_until)
    }

    /// Fails the reflections that have timed out, and returns how many there were.
    ///
    /// A failure at a site that is no longer live does not count against the resolver.
    pub fn expire(
        &mut self,
        state: &ReflectionState,
        is_live: impl Fn(&str) -> bool,
        now_ms: u64,
    ) -> u64 {
        let now = seconds(now_ms);
        let mut timed_out = 0;

        while let Some((id, _)) = self.deadlines.pop_front_if(|(_, deadline)| *deadline <= now) {
            let Some(reflection) = self.in_progress.remove(&id) else { continue };
            timed_out += 1;

            let health = self.sites.entry(Arc::clone(&reflection.site)).or_default();
            if health.completed_at < Some(reflection.started_at) {
                health.failed_groups.insert(resolver_group(reflection.resolver));
            }
            if health.failed_groups.len() >= FAILED_GROUPS_TO_SUSPEND {
                let suspended_until = now + INITIAL_BACKOFF_SECONDS;
                *health = SiteHealth { suspended_until, ..SiteHealth::default() };
            }

            if is_live(&reflection.site) && now >= health.suspended_until {
                record_failure(state, &reflection, now);
            }
        }
        timed_out
    }
}

/// Counts a failed reflection against its resolver.
///
/// A healthy resolver abandons a CNAME now and then, such as when it follows one for both A and
/// AAAA. So a trusted resolver only loses its trust, and keeps even that if it has completed
/// another reflection since.
fn record_failure(state: &ReflectionState, reflection: &Reflection, now: u32) {
    let mut resolver = state.resolver(reflection.resolver);
    let has_completed_since = resolver.is_trusted && resolver.completed_at >= reflection.started_at;
    let is_in_backoff = resolver.backoff_until > now + TIMEOUT_SECONDS + 1;
    if has_completed_since || is_in_backoff {
        return;
    }

    resolver.is_trusted = false;
    if !reflection.was_trusted {
        let backoff = INITIAL_BACKOFF_SECONDS << (2 * resolver.failures);
        resolver.backoff_until = now + backoff.min(MAX_BACKOFF_SECONDS);
        resolver.failures = (resolver.failures + 1).min(MAX_FAILURES);
    }
    state.set_resolver(reflection.resolver, resolver);
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: &str = "a";

    struct Fixture {
        tracker: ReflectionTracker,
        state: ReflectionState,
        last_id: u64,
    }

    /// The status of resolver 1 and of the site.
    #[derive(Clone, Copy, Debug, Default, PartialEq)]
    struct Status {
        is_trusted: bool,
        is_in_backoff: bool,
        is_suspended: bool,
    }

    fn resolver(number: u8) -> IpAddr {
        [10, 0, number, 1].into()
    }

    impl Fixture {
        fn new() -> Self {
            Self {
                tracker: ReflectionTracker::default(),
                state: ReflectionState::new([0; 16]),
                last_id: 0,
            }
        }

        /// Starts a reflection at second `now`, and completes it if there is an RTT.
        fn reflect(
            &mut self,
            number: u8,
            now: u32,
            rtt_ms: Option<u32>,
        ) -> Option<ReflectionResult> {
            self.last_id += 1;
            let reflection = Reflection {
                id: self.last_id,
                resolver: resolver(number),
                was_trusted: self.state.resolver(resolver(number)).is_trusted,
                site: SITE.into(),
                site_id: 0,
                started_at: now,
            };
            assert!(self.state.started.push(reflection).is_ok());
            self.tracker.collect_started(&self.state);

            let sample = Sample { number: self.last_id, milliseconds: rtt_ms? };
            let window = Duration::from_secs(200);
            self.tracker.complete(&self.state, SITE, sample, window, 1000 * u64::from(now))
        }

        fn expire(&mut self, now: u32) -> Status {
            let now_ms = 1000 * u64::from(now);
            self.tracker.expire(&self.state, |_| true, now_ms);

            let state = self.state.resolver(resolver(1));
            Status {
                is_trusted: state.is_trusted,
                is_in_backoff: state.backoff_until > now,
                is_suspended: self.tracker.is_suspended(SITE, now_ms),
            }
        }
    }

    #[test]
    fn rtt_is_the_minimum_of_the_window_and_is_confirmed_by_three_samples() {
        let mut fixture = Fixture::new();

        let results = [(10, 400), (20, 30), (110, 50), (210, 60), (500, 70)].map(|(now, rtt)| {
            let result = fixture.reflect(1, now, Some(rtt)).unwrap();
            (result.milliseconds, result.is_confirmed)
        });
        assert_eq!(results, [(400, false), (30, false), (30, true), (50, false), (70, false)]);
    }

    #[test]
    fn trusted_resolver_backs_off_only_after_failing_again_without_trust() {
        let mut fixture = Fixture::new();

        for rtt in [Some(9), None, Some(9)] {
            fixture.reflect(1, 10, rtt);
        }
        assert_eq!(fixture.expire(30), Status { is_trusted: true, ..Status::default() });

        for _ in 0..3 {
            fixture.reflect(1, 40, None);
        }
        assert_eq!(fixture.expire(60), Status::default());

        fixture.reflect(1, 70, None);
        assert_eq!(fixture.expire(90), Status { is_in_backoff: true, ..Status::default() });
    }

    #[test]
    fn site_where_no_reflection_completes_is_suspended_for_a_while() {
        let mut fixture = Fixture::new();

        for number in 2..10 {
            fixture.reflect(number, 10, (number == 9).then_some(9));
        }
        assert!(!fixture.expire(30).is_suspended);

        for number in [2, 3, 4, 5, 6, 1] {
            fixture.reflect(number, 40, None);
        }
        assert_eq!(fixture.expire(60), Status { is_suspended: true, ..Status::default() });
        assert_eq!(fixture.expire(660), Status::default());
    }
}
