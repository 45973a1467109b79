//! Ends a single call that takes too much CPU time, however little fuel it has used.

use std::time::Duration;

use crate::budget::CpuClock;
use crate::limits::TICK;

/// Counts the CPU time of a call, at each [tick](crate::Ticker) that finds it running. A call that
/// no tick finds reads no clock.
#[derive(Default)]
pub(crate) struct Deadline {
    /// Without a clock, a call has no deadline.
    pub(crate) clock: Option<CpuClock>,
    remaining: Duration,
    last_reading: Option<Duration>,
}

impl Deadline {
    #[inline]
    pub(crate) fn begin_call(&mut self, limit: Duration) {
        self.remaining = limit;
        self.last_reading = None;
    }

    /// Handles a tick, and returns whether the call has used up its time.
    pub(crate) fn has_passed(&mut self) -> bool {
        let Some(clock) = self.clock else { return false };
        let reading = clock();
        let used = reading.saturating_sub(self.last_reading.replace(reading).unwrap_or(reading));
        // A virtual machine that was paused may count the pause as CPU time.
        self.remaining = self.remaining.saturating_sub(used.min(2 * TICK));
        self.remaining.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local!(static CPU_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) });

    /// Returns the number of the tick that ends a call, if the clock advances by `step` for each.
    fn last_tick(step: Duration) -> Option<u32> {
        let mut deadline = Deadline { clock: Some(|| CPU_TIME.get()), ..Deadline::default() };
        deadline.begin_call(4 * TICK);
        (1..100).find(|_| {
            CPU_TIME.set(CPU_TIME.get() + step);
            deadline.has_passed()
        })
    }

    #[test]
    fn only_time_on_the_processor_counts() {
        assert_eq!(last_tick(TICK), Some(5));
        assert_eq!(last_tick(Duration::ZERO), None);
        assert_eq!(last_tick(1_000 * TICK), Some(3));
    }
}
