//! Computes a counter's rate from its samples.
//!
//! Many devices refresh their counters only every few seconds, so a sample's true time is unknown.
//! But a value that differs from the last one arose between the two attempts. Between two such
//! changes that lie a dozen attempts apart, the time is therefore known to within a tenth, however long
//! the device caches.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A rate is the average over this many intervals.
const WINDOW_INTERVALS: u32 = 12;
/// With a long interval, a prompt rate matters more than a cache, which is short beside it.
const MAX_WINDOW: Duration = Duration::from_secs(120);
/// SNMP agents cache as a rule, net-snmp for 3 s. Their first rate waits for a full window, within
/// these bounds.
const MIN_SNMP_WARM_UP: Duration = Duration::from_secs(4);
const MAX_SNMP_WARM_UP: Duration = Duration::from_secs(30);
/// A counter has stopped when it has stood still for this many times its longest recent gap.
const STOPPED_GAPS: f64 = 2.5;
/// The rate has stepped when the last three gaps are all beyond all others by this factor.
const STEP_FACTOR: f64 = 1.25;
/// It takes this many other gaps to show how much a cache makes their rates vary.
const MIN_GAPS_BEFORE_STEP: usize = 4;

/// One reading of a counter.
#[derive(Clone, Copy)]
pub(crate) enum Sample {
    /// An SNMP counter, with the agent's uptime if it reports one. On a fast link it wraps within a
    /// minute, so only the uptime reveals a reset.
    Counter32(u32, Option<u32>),
    /// It takes years to wrap, so a decrease is a reset unless it was near its maximum.
    Counter64(u64, Option<u32>),
    /// A sum of Prometheus counters, where any decrease is a reset.
    Sum(f64),
}

impl Sample {
    /// Returns the increase since an earlier sample, or none if the counter was reset.
    fn increase_since(self, earlier: Self) -> Option<f64> {
        match (earlier, self) {
            (Self::Counter32(old, old_uptime), Self::Counter32(new, uptime))
                if uptime >= old_uptime =>
            {
                Some(new.wrapping_sub(old).into())
            }
            (Self::Counter64(old, old_uptime), Self::Counter64(new, uptime))
                if uptime >= old_uptime && new.wrapping_sub(old) < 1 << 56 =>
            {
                Some(new.wrapping_sub(old) as f64)
            }
            (Self::Sum(old), Self::Sum(new)) if new >= old => Some(new - old),
            _ => None,
        }
    }

    /// Returns for how long a counter of this kind is sampled before it has a rate.
    fn warm_up(self, interval: Duration) -> Duration {
        match self {
            Self::Sum(_) => Duration::ZERO,
            _ => (interval * WINDOW_INTERVALS).clamp(MIN_SNMP_WARM_UP, MAX_SNMP_WARM_UP),
        }
    }
}

/// The time from one change of a counter to the next.
#[derive(Clone, Copy)]
struct Gap {
    length: Duration,
    increase: f64,
    /// Whether the counter was taken to have stopped meanwhile.
    had_stopped: bool,
}

impl Gap {
    fn rate(&self) -> f64 {
        self.increase / self.length.as_secs_f64()
    }
}

/// A counter's recent history.
#[derive(Default)]
pub(crate) struct Counter(Option<History>);

impl Counter {
    /// Takes a sample, and returns the increase per second. It returns none when the sample says
    /// nothing new: at first, after a reset, and while the device repeats a cached value.
    pub(crate) fn rate(&mut self, sample: Sample, now: Instant) -> Option<f64> {
        if let Some(history) = &mut self.0
            && let Some(increase) = sample.increase_since(history.sample)
        {
            return history.add(sample, increase, now).filter(|rate| rate.is_finite());
        }
        self.0 = Some(History::new(sample, now));
        None
    }
}

/// The samples since a counter's last reset.
struct History {
    sample: Sample,
    sampled_at: Instant,
    changed_at: Instant,
    /// The gaps in the window, oldest first.
    gaps: VecDeque<Gap>,
    /// Whether the window starts at the first sample, whose value may have been of any age.
    starts_at_first_sample: bool,
    is_warm: bool,
    has_stopped: bool,
}

impl History {
    fn new(sample: Sample, now: Instant) -> Self {
        Self {
            sample,
            sampled_at: now,
            changed_at: now,
            gaps: VecDeque::new(),
            starts_at_first_sample: true,
            is_warm: false,
            has_stopped: false,
        }
    }

    fn add(&mut self, sample: Sample, increase: f64, now: Instant) -> Option<f64> {
        let interval = now - self.sampled_at;
        let warm_up = if self.is_warm { Duration::ZERO } else { sample.warm_up(interval) };
        let unchanged_for = now - self.changed_at;
        self.sample = sample;
        self.sampled_at = now;

        if increase == 0.0 {
            let longest_gap = self.gaps.iter().map(|gap| gap.length).max().unwrap_or_default();
            self.has_stopped = unchanged_for >= longest_gap.mul_f64(STOPPED_GAPS).max(warm_up);
            return self.has_stopped.then_some(0.0);
        }

        let had_stopped = std::mem::take(&mut self.has_stopped);
        self.gaps.push_back(Gap { length: unchanged_for, increase, had_stopped });
        self.changed_at = now;

        // A value was repeated, so the first one may have been older than an interval.
        if unchanged_for > interval && std::mem::take(&mut self.starts_at_first_sample) {
            self.gaps.pop_front();
        }
        self.shorten_window(interval);

        let length = self.window_length();
        if self.gaps.is_empty() || length < warm_up {
            return None;
        }
        self.is_warm = true;
        Some(self.gaps.iter().map(|gap| gap.increase).sum::<f64>() / length.as_secs_f64())
    }

    /// Drops the gaps that the rate does not need, or that are from before a step or a pause.
    fn shorten_window(&mut self, interval: Duration) {
        let count = self.gaps.len();
        let outdated = match &*self.gaps.make_contiguous() {
            [.., pause, last]
                if pause.had_stopped && pause.length > last.length.mul_f64(STOPPED_GAPS) =>
            {
                count - 1
            }
            // The step is somewhere in the first of the three.
            [earlier @ .., first, second, third] if is_step(earlier, [first, second, third]) => {
                count - 2
            }
            _ => 0,
        };
        self.gaps.drain(..outdated);

        let window = (interval * WINDOW_INTERVALS).min(MAX_WINDOW);
        while self.gaps.front().is_some_and(|oldest| self.window_length() - oldest.length >= window)
        {
            self.gaps.pop_front();
        }
        self.starts_at_first_sample &= self.gaps.len() == count;
    }

    fn window_length(&self) -> Duration {
        self.gaps.iter().map(|gap| gap.length).sum()
    }
}

/// Returns whether the latest gaps differ from the earlier ones by more than a cache explains. A
/// cache makes one gap's rate stand out, but not several in a row.
fn is_step(earlier: &[Gap], latest: [&Gap; 3]) -> bool {
    let latest = latest.map(Gap::rate);
    let has_risen =
        earlier.iter().all(|gap| latest.iter().all(|&rate| rate > gap.rate() * STEP_FACTOR));
    let has_fallen =
        earlier.iter().all(|gap| latest.iter().all(|&rate| rate * STEP_FACTOR < gap.rate()));
    earlier.len() >= MIN_GAPS_BEFORE_STEP && (has_risen || has_fallen)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn snmp(value: f64) -> Sample {
        Sample::Counter32(value as u64 as u32, None)
    }

    /// Samples a counter with the default jitter, and returns each time with the rate then known.
    fn rates(
        seed: u64,
        interval: f64,
        seconds: f64,
        sample_at: impl Fn(f64) -> Sample,
    ) -> Vec<(f64, Option<f64>)> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut counter = Counter::default();
        let start = Instant::now();

        let mut rates = Vec::new();
        let mut rate = None;
        let mut time = 0.0;
        while time < seconds {
            rate = counter.rate(sample_at(time), start + Duration::from_secs_f64(time)).or(rate);
            rates.push((time, rate));
            time += interval * (0.9 + 0.2 * rng.f64());
        }
        rates
    }

    #[track_caller]
    fn assert_near(rates: &[(f64, Option<f64>)], times: std::ops::Range<f64>, expected: f64) {
        for (time, rate) in rates.iter().filter(|(time, _)| times.contains(time)) {
            let is_near = rate.is_some_and(|rate| (rate - expected).abs() <= 0.1 * expected);
            assert!(is_near, "{rate:?} at {time} s");
        }
    }

    /// Returns the value of a counter that gains 10^8 a second, and is cached for `cache` seconds.
    fn cached(time: f64, cache: f64, seed: u64) -> f64 {
        (time / cache + seed as f64 * 0.618).floor() * cache * 1e8
    }

    #[test]
    fn no_rate_of_a_counter_that_net_snmp_caches_is_off_by_a_tenth() {
        for seed in 0..50 {
            for interval in [0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 10.0, 30.0] {
                let mut rates = rates(seed, interval, 600.0, |time| snmp(cached(time, 3.0, seed)));
                assert_near(&rates, 65.0..600.0, 1e8);

                rates.retain(|(_, rate)| rate.is_some());
                assert_near(&rates, 0.0..65.0, 1e8);
            }
        }
    }

    #[test]
    fn a_steady_rate_settles_however_long_the_counter_is_cached() {
        for seed in 0..50 {
            for cache in [0.001, 1.0, 4.5, 5.0, 7.0, 10.0, 15.0, 30.0, 60.0] {
                let rates = rates(seed, 5.0, 900.0, |time| Sample::Sum(cached(time, cache, seed)));
                assert_near(&rates, 60.0 + 2.0 * cache..900.0, 1e8);
            }
        }
    }

    #[test]
    fn a_step_a_stop_and_a_fresh_start_are_followed_within_a_few_intervals() {
        let phases = [(0.0, 100.0), (100.0, 200.0), (200.0, 50.0), (300.0, 0.0), (400.0, 80.0)];
        let total = |time: f64| {
            phases.iter().map(|(start, rate)| (time - start).clamp(0.0, 100.0) * rate).sum()
        };
        for seed in 0..50 {
            let rates = rates(seed, 5.0, 500.0, |time| Sample::Sum(total(time)));
            for (start, rate) in phases {
                assert_near(&rates, start + 30.0..start + 100.0, rate);
            }
        }
    }

    #[test]
    fn a_wrap_is_an_increase_and_a_reset_is_not() {
        let rates = |samples: [Sample; 4]| {
            let mut counter = Counter::default();
            let mut now = Instant::now();
            samples.map(|sample| {
                now += Duration::from_secs(200);
                counter.rate(sample, now)
            })
        };
        let expected = [None, Some(0.1), None, Some(0.5)];

        let samples = [(u32::MAX - 9, 100), (10, 300), (5, 20), (105, 220)];
        assert_eq!(rates(samples.map(|(value, up)| Sample::Counter32(value, Some(up)))), expected);

        let samples = [(u64::MAX - 9, 100), (10, 300), (500, 20), (600, 220)];
        assert_eq!(rates(samples.map(|(value, up)| Sample::Counter64(value, Some(up)))), expected);

        assert_eq!(rates([5.0, 25.0, 1.0, 101.0].map(Sample::Sum)), expected);
    }
}
