//! Turns the samples of a counter into its rate.

use std::time::Instant;

#[derive(Default)]
pub(crate) struct Counter {
    last: Option<(Sample, Instant)>,
}

#[derive(Clone, Copy)]
enum Sample {
    /// With the device's uptime, if it tells.
    Narrow(u32, Option<u32>),
    Wide(u64),
    Sum(f64),
}

/// Each returns the increase a second, or none after the first sample or a restart.
impl Counter {
    /// On a fast link such a counter wraps within a minute, so only the uptime tells of a restart.
    pub(crate) fn rate_of_32_bits(
        &mut self,
        value: u32,
        uptime: Option<u32>,
        now: Instant,
    ) -> Option<f64> {
        self.rate(Sample::Narrow(value, uptime), now)
    }

    /// Such a counter takes years to wrap, so a fall is a restart unless it was near its top.
    pub(crate) fn rate_of_64_bits(&mut self, value: u64, now: Instant) -> Option<f64> {
        self.rate(Sample::Wide(value), now)
    }

    pub(crate) fn rate_of_sum(&mut self, value: f64, now: Instant) -> Option<f64> {
        self.rate(Sample::Sum(value), now)
    }

    fn rate(&mut self, sample: Sample, now: Instant) -> Option<f64> {
        let (last, then) = self.last.replace((sample, now))?;
        let increase = match (last, sample) {
            (Sample::Narrow(old, old_uptime), Sample::Narrow(new, uptime))
                if uptime >= old_uptime =>
            {
                new.wrapping_sub(old).into()
            }
            (Sample::Wide(old), Sample::Wide(new)) if new.wrapping_sub(old) < 1 << 56 => {
                new.wrapping_sub(old) as f64
            }
            (Sample::Sum(old), Sample::Sum(new)) if new >= old => new - old,
            _ => return None,
        };
        Some(increase / (now - then).as_secs_f64()).filter(|rate| rate.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_wrap_is_an_increase_and_a_restart_is_not() {
        let (mut counter, start) = (Counter::default(), Instant::now());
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
