//! How a task shows that it is making progress.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// The value of the countdown while a task is waiting for something to do.
const IDLE: u32 = u32::MAX;

/// A task's countdown to being declared stalled.
///
/// It counts the watchdog's ticks and not time on the clock, so a process that was suspended does
/// not wake up to find all of its tasks stalled.
#[derive(Clone)]
pub struct Heartbeat {
    ticks_left: Arc<AtomicU32>,
    /// How often the task has reported progress.
    beats: Arc<AtomicU64>,
    tick: Duration,
    stall_ticks: u32,
}

impl Heartbeat {
    pub(crate) fn new(tick: Duration, stall_ticks: u32) -> Self {
        let ticks_left = Arc::new(AtomicU32::new(stall_ticks));
        Self { ticks_left, beats: Arc::default(), tick, stall_ticks }
    }

    /// Reports progress.
    pub fn beat(&self) {
        self.ticks_left.store(self.stall_ticks, Relaxed);
        self.beats.fetch_add(1, Relaxed);
    }

    /// Sleeps between two rounds of work. A task that fails to wake up counts as stalled.
    pub async fn sleep(&self, duration: Duration) {
        let ticks = duration.div_duration_f64(self.tick).ceil() as u32;
        self.ticks_left.store(ticks.saturating_add(self.stall_ticks), Relaxed);
        tokio::time::sleep(duration).await;
        self.beat();
    }

    /// Waits for something that may rightly take any time, such as the next request or a lock.
    pub async fn wait<T>(&self, event: impl Future<Output = T>) -> T {
        self.ticks_left.store(IDLE, Relaxed);
        let value = event.await;
        self.beat();
        value
    }

    pub(crate) fn beats(&self) -> u64 {
        self.beats.load(Relaxed)
    }

    /// Returns whether the task has got through a round of work since it had this many beats, or is
    /// waiting for one.
    pub(crate) fn has_worked_since(&self, beats: u64) -> bool {
        self.beats() >= beats + 2 || self.ticks_left.load(Relaxed) == IDLE
    }

    /// Counts one tick of the watchdog, and returns whether the task has stalled.
    pub(crate) fn count_down(&self) -> bool {
        let decrement = |left: u32| left.checked_sub(1).filter(|_| left != IDLE);
        self.ticks_left.fetch_update(Relaxed, Relaxed, decrement) == Err(0)
    }
}
