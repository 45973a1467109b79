//! Decides which check runs next when more are due than the processor can run.
//!
//! Without this, every due check would be in progress at once. Each would wait behind all the
//! others at every step, time out, and take a healthy endpoint down. Here the excess waits before
//! it starts, so checks run late but their results stay true.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::Instant;

/// The attempts that one queue starts in one pass of the scheduler.
const STARTS_PER_PASS: usize = 4;
/// An attempt counts as late if it starts this long after it was due.
const LATE: Duration = Duration::from_millis(500);
/// The longest delay is reported for one or two of these periods.
const WINDOW: Duration = Duration::from_secs(15);

/// How far checks are behind their schedule.
#[derive(Clone, Copy, Debug)]
pub struct Lateness {
    /// The attempts that have started over half a second late.
    pub late_attempts: u64,
    /// The longest delay of the last 15 to 30 seconds.
    pub recent_max: Duration,
}

impl Lateness {
    /// Returns whether any attempt has been late recently.
    pub fn is_late(&self) -> bool {
        self.recent_max >= LATE
    }
}

/// The queues of the checks that have one interval. All queues get an equal share of the starts,
/// so a few checks with a short interval stay on time among thousands with a long one.
pub(crate) struct Queues {
    steady: Semaphore,
    /// For checks whose last attempt disagreed with their state, since a failover may depend on
    /// the next one.
    changing: Semaphore,
}

pub(crate) struct Admission {
    queues: Mutex<HashMap<Duration, Arc<Queues>>>,
    late_attempts: AtomicU64,
    delays: Mutex<Delays>,
}

/// The longest delay in this window, and in the one before.
struct Delays {
    window_started: Instant,
    current: Duration,
    previous: Duration,
}

impl Admission {
    pub(crate) fn new() -> Self {
        let delays = Delays {
            window_started: Instant::now(),
            current: Duration::ZERO,
            previous: Duration::ZERO,
        };
        Self { queues: Mutex::default(), late_attempts: AtomicU64::new(0), delays: delays.into() }
    }

    pub(crate) fn queues_for(&self, interval: Duration) -> Arc<Queues> {
        let mut all = self.queues.lock().unwrap_or_else(PoisonError::into_inner);
        if !all.contains_key(&interval) {
            all.retain(|_, queues| Arc::strong_count(queues) > 1);
        }
        let new = || Queues {
            steady: Semaphore::new(STARTS_PER_PASS),
            changing: Semaphore::new(STARTS_PER_PASS),
        };
        Arc::clone(all.entry(interval).or_insert_with(|| Arc::new(new())))
    }

    /// Records how long after it was due an attempt has started.
    pub(crate) fn record_delay(&self, delay: Duration) {
        if delay >= LATE {
            self.late_attempts.fetch_add(1, Relaxed);
        }
        let mut delays = self.delays.lock().unwrap_or_else(PoisonError::into_inner);
        delays.advance();
        delays.current = delays.current.max(delay);
    }

    pub(crate) fn lateness(&self) -> Lateness {
        let mut delays = self.delays.lock().unwrap_or_else(PoisonError::into_inner);
        delays.advance();
        let recent_max = delays.current.max(delays.previous);
        Lateness { late_attempts: self.late_attempts.load(Relaxed), recent_max }
    }
}

impl Queues {
    /// Waits until an attempt may start.
    pub(crate) async fn wait_for_turn(&self, is_changing: bool) {
        let queue = if is_changing { &self.changing } else { &self.steady };
        let _permit = queue.acquire().await;
        // The permit is held while the runtime polls for I/O and runs the attempts in progress.
        tokio::task::yield_now().await;
    }
}

impl Delays {
    fn advance(&mut self) {
        let elapsed = self.window_started.elapsed();
        if elapsed >= WINDOW {
            let ended = std::mem::take(&mut self.current);
            self.previous = if elapsed < 2 * WINDOW { ended } else { Duration::ZERO };
            self.window_started = Instant::now();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_check_does_not_wait_behind_those_of_another_queue() {
        let admission = Admission::new();
        let (sender, mut started) = mpsc::unbounded_channel();
        let spawn = |name: &'static str, seconds, is_changing| {
            let queues = admission.queues_for(Duration::from_secs(seconds));
            let sender = sender.clone();
            tokio::spawn(async move {
                queues.wait_for_turn(is_changing).await;
                sender.send(name).unwrap();
            });
        };
        for _ in 0..5000 {
            spawn("many", 10, false);
        }
        spawn("fast", 1, false);
        spawn("failing", 10, true);

        let mut first = Vec::new();
        while first.len() < 1000 {
            first.push(started.recv().await.unwrap());
        }
        assert!(first.contains(&"fast") && first.contains(&"failing"));
    }

    #[test]
    fn only_a_long_delay_counts_as_late() {
        let admission = Admission::new();
        admission.record_delay(LATE / 2);
        assert!(!admission.lateness().is_late());

        admission.record_delay(3 * LATE);
        let Lateness { late_attempts, recent_max } = admission.lateness();
        assert_eq!((late_attempts, recent_max), (1, 3 * LATE));
    }
}
