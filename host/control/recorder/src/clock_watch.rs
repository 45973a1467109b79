//! Notices when the wall clock jumps.

use std::time::Duration;

use tokio::time::Instant;

/// Time synchronisation never makes a larger step in normal running.
const MAX_STEP: Duration = Duration::from_secs(60);
/// A jump is reported for this long.
const REPORT_TIME: Duration = Duration::from_secs(600);

/// Compares the wall clock with the monotonic clock.
#[derive(Default)]
pub(crate) struct ClockWatch {
    /// The last readings of both, the wall clock's in milliseconds since 1970.
    last: Option<(Instant, u64)>,
    jump: Option<(Instant, String)>,
}

impl ClockWatch {
    pub(crate) fn observe(&mut self, now: Instant, unix_ms: u64) {
        let Some((then, then_ms)) = self.last.replace((now, unix_ms)) else { return };
        let expected_ms = then_ms.saturating_add((now - then).as_millis() as u64);
        let step = Duration::from_secs(unix_ms.abs_diff(expected_ms) / 1000);
        if step <= MAX_STEP {
            return;
        }

        let direction = if unix_ms > expected_ms { "forward" } else { "back" };
        let line = format!(
            "the clock has jumped {direction} by {} s; DNSSEC signatures and the times in the \
             history are right only while it is",
            step.as_secs()
        );
        tracing::warn!("{line}");
        self.jump = Some((now, line));
    }

    /// Describes the last jump, if it is recent.
    pub(crate) fn recent_jump(&self, now: Instant) -> Option<String> {
        let (at, line) = self.jump.as_ref()?;
        (now - *at < REPORT_TIME).then(|| line.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_is_reported_for_a_while_and_the_passing_of_time_is_not() {
        let start = Instant::now();
        let after = |seconds| start + Duration::from_secs(seconds);
        let mut watch = ClockWatch::default();
        watch.observe(start, 9_000_000);
        watch.observe(after(3600), 12_600_000);
        assert_eq!(watch.recent_jump(after(3600)), None);

        watch.observe(after(3601), 12_001_000);
        let line = watch.recent_jump(after(3601)).unwrap();
        assert!(line.starts_with("the clock has jumped back by 600 s"), "{line}");
        assert_eq!(watch.recent_jump(after(3601) + REPORT_TIME), None);
    }
}
