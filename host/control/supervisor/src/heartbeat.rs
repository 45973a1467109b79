//! How a task shows that it is making progress.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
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
    tick: Duration,
    stall_ticks: u32,
}

impl Heartbeat {
    pub(crate) fn new(tick: Duration, stall_ticks: u32) -> Self {
        Self { ticks_left: Arc::new(AtomicU32::new(stall_ticks)), tick, stall_ticks }
    }

    /// Reports progress.
    pub fn beat(&self) {
        self.ticks_left.store(self.stall_ticks, Relaxed);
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

    /// Counts one tick of the watchdog, and returns whether the task has stalled.
    pub(crate) fn count_down(&self) -> bool {
        let decrement = |left: u32| left.checked_sub(1).filter(|_| left != IDLE);
        self.ticks_left.fetch_update(Relaxed, Relaxed, decrement) == Err(0)
    }
}
