//! Runs one task, and restarts it when it fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use crate::{Heartbeat, TaskStatus, catch_panic};

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(10);
/// A restarted task counts as up again once it has run for this long, and done a round of work.
const RECOVERY: Duration = Duration::from_secs(2);
/// Failures count as being in a row until a run has lasted this long.
const STABLE: Duration = Duration::from_secs(60);
/// A critical task ends the process when it fails this often in a row.
const CRITICAL_FAILURES: u32 = 5;

const STALLED: &str = "it has stopped making progress";

pub(crate) struct Task {
    name: &'static str,
    is_critical: bool,
    heartbeat: Heartbeat,
    stalled: Notify,
    state: Mutex<State>,
    /// Receives the reason for which the process must end.
    fatal: Arc<SetOnce<String>>,
}

#[derive(Default)]
struct State {
    restarts: u64,
    /// Why the task last failed, until it has recovered.
    error: Option<String>,
    /// When it was last restarted, with its beats by then. None while it waits for that.
    restarted: Option<(Instant, u64)>,
}

impl Task {
    pub(crate) fn new(
        name: &'static str,
        is_critical: bool,
        heartbeat: Heartbeat,
        fatal: Arc<SetOnce<String>>,
    ) -> Self {
        Self {
            name,
            is_critical,
            heartbeat,
            stalled: Notify::new(),
            state: Mutex::default(),
            fatal,
        }
    }

    /// Runs what `start` returns, again and again.
    pub(crate) async fn run<F: Future<Output = ()>>(&self, start: impl Fn(Heartbeat) -> F) {
        let mut failures = 0;
        loop {
            let started = Instant::now();
            let work = catch_panic(async { start(self.heartbeat.clone()).await });
            let error = tokio::select! {
                ended = work => ended.err().unwrap_or_else(|| "it has ended".to_owned()),
                () = self.stalled.notified() => STALLED.to_owned(),
            };

            failures = if started.elapsed() < STABLE { failures + 1 } else { 1 };
            self.mark_failed(&error);
            if self.is_critical && failures >= CRITICAL_FAILURES {
                self.end_process(&error);
            }

            let backoff = FIRST_BACKOFF.saturating_mul(1 << (failures - 1).min(16));
            self.heartbeat.sleep(backoff.min(MAX_BACKOFF)).await;
            let mut state = self.state.lock();
            state.restarts += 1;
            state.restarted = Some((Instant::now(), self.heartbeat.beats()));
        }
    }

    /// Is called by the watchdog, on its own thread, at every tick.
    pub(crate) fn check_progress(&self) {
        if !self.heartbeat.count_down() {
            return;
        }

        // A task whose thread is blocked cannot be restarted, and stays failed.
        self.mark_failed(STALLED);
        self.stalled.notify_waiters();
        if self.is_critical {
            self.end_process(STALLED);
        }
    }

    pub(crate) fn status(&self) -> TaskStatus {
        let mut state = self.state.lock();
        if let Some((at, beats)) = state.restarted
            && at.elapsed() >= RECOVERY
            && self.heartbeat.has_worked_since(beats)
        {
            state.error = None;
        }
        TaskStatus { name: self.name, restarts: state.restarts, error: state.error.clone() }
    }

    fn mark_failed(&self, error: &str) {
        let mut state = self.state.lock();
        let is_known = state.restarted.is_none() && state.error.as_deref() == Some(error);
        if !is_known {
            tracing::error!(task = self.name, %error, "a control task has failed");
        }
        state.error = Some(error.to_owned());
        state.restarted = None;
    }

    fn end_process(&self, error: &str) {
        let _ = self.fatal.set(format!("the task {} has failed: {error}", self.name));
    }
}
