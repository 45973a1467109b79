//! Computes a counter's rate from its samples.

use std::time::Instant;

/// The last sample of a counter. Each method takes a new sample and returns the increase per
/// second, or `None` for the first sample and after a reset.
#[derive(Default)]
pub(crate) struct Counter {
    last: Option<(Sample, Instant)>,
}

#[derive(Clone, Copy)]
enum Sample {
    /// A value, with the device's uptime if it reports one.
    Counter32(u32, Option<u32>),
    Counter64(u64),
    Sum(f64),
}

impl Counter {
    /// Samples a 32-bit counter. On a fast link it wraps within a minute, so only the uptime
    /// reveals a reset.
    pub(crate) fn rate_of_32_bits(
        &mut self,
        value: u32,
        uptime: Option<u32>,
        now: Instant,
    ) -> Option<f64> {
        self.rate(Sample::Counter32(value, uptime), now)
    }

    /// Samples a 64-bit counter. It takes years to wrap, so a decrease is a reset unless it was
    /// near its maximum.
    pub(crate) fn rate_of_64_bits(&mut self, value: u64, now: Instant) -> Option<f64> {
        self.rate(Sample::Counter64(value), now)
    }

    /// Samples a sum of Prometheus counters, where any decrease is a reset.
    pub(crate) fn rate_of_sum(&mut self, value: f64, now: Instant) -> Option<f64> {
        self.rate(Sample::Sum(value), now)
    }

    fn rate(&mut self, sample: Sample, now: Instant) -> Option<f64> {
        let (last, sampled_at) = self.last.replace((sample, now))?;
        let increase = match (last, sample) {
            (Sample::Counter32(old, old_uptime), Sample::Counter32(new, uptime))
                if uptime >= old_uptime =>
            {
                new.wrapping_sub(old).into()
            }
            (Sample::Counter64(old), Sample::Counter64(new)) if new.wrapping_sub(old) < 1 << 56 => {
                new.wrapping_sub(old) as f64
            }
            (Sample::Sum(old), Sample::Sum(new)) if new >= old => new - old,
            _ => return None,
        };

        let rate = increase / (now - sampled_at).as_secs_f64();
        rate.is_finite().then_some(rate)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_wrap_is_an_increase_and_a_reset_is_not() {
        let mut counter = Counter::default();
        let start = Instant::now();
        let mut times = (0..).map(|step| start + Duration::from_secs(2 * step));
        let mut now = || times.next().unwrap();

        let samples = [(u32::MAX - 9, 100), (10, 300), (5, 20), (105, 220)];
        let rates =
            samples.map(|(value, uptime)| counter.rate_of_32_bits(value, Some(uptime), now()));
        assert_eq!(rates, [None, Some(10.0), None, Some(50.0)]);

        let rates =
            [u64::MAX - 1, 6, 1 << 40, 7].map(|value| counter.rate_of_64_bits(value, now()));
        assert_eq!(rates, [None, Some(4.0), Some(((1u64 << 39) - 3) as f64), None]);

        let rates = [5.0, 6.0, 1.0].map(|value| counter.rate_of_sum(value, now()));
        assert_eq!(rates, [None, Some(0.5), None]);
    }
}
