//! When each secondary zone is refreshed next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedMutexGuard;
use windrose_model::Secondary;
use windrose_zone::SoaTimers;

/// The least time between two attempts, whatever the timers say and however many NOTIFYs come.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_secs(86_400);
/// Without a copy, the backoff doubles up to this.
pub(crate) const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// The least time between two tries to write a copy that could not be written.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// The refresh state of one zone.
pub(crate) struct Schedule {
    settings: Secondary,
    /// Held during an attempt, and while the copy is written.
    pub(crate) attempt_lock: Arc<tokio::sync::Mutex<()>>,
    due: Instant,
    not_before: Instant,
    failures: u32,
    /// Whether a copy was served when it was last looked at.
    has_copy: bool,
    /// Whether the copy has expired, and is being taken out of service.
    pub(crate) is_expiring: bool,
    next_save: Instant,
    /// Why the last attempt failed.
    pub(crate) error: Option<String>,
}

impl Schedule {
    /// Creates a schedule that is due at once.
    pub(crate) fn new(settings: &Secondary, now: Instant) -> Self {
        Self {
            settings: settings.clone(),
            attempt_lock: Arc::default(),
            due: now,
            not_before: now,
            failures: 0,
            has_copy: false,
            is_expiring: false,
            next_save: now,
            error: None,
        }
    }

    /// Starts afresh if the primaries or the key have changed.
    pub(crate) fn set_settings(&mut self, settings: &Secondary, now: Instant) {
        if self.settings != *settings {
            self.settings = settings.clone();
            self.due = now;
            self.failures = 0;
        }
    }

    pub(crate) fn notify(&mut self, now: Instant) {
        self.due = self.due.min(now);
    }

    /// Records whether a copy is served. Losing one makes an attempt due.
    pub(crate) fn set_has_copy(&mut self, has_copy: bool, now: Instant) {
        if std::mem::replace(&mut self.has_copy, has_copy) && !has_copy {
            self.notify(now);
        }
    }

    /// Returns the attempt lock, if it is free and it is time to try to write the copy again.
    pub(crate) fn begin_save(&mut self, now: Instant) -> Option<OwnedMutexGuard<()>> {
        if now < self.next_save {
            return None;
        }
        let guard = Arc::clone(&self.attempt_lock).try_lock_owned().ok()?;
        self.next_save = now + SAVE_INTERVAL;
        Some(guard)
    }

    /// Returns since when an attempt has been due, if one is.
    pub(crate) fn due_since(&self, now: Instant) -> Option<Instant> {
        (self.due.max(self.not_before) <= now).then_some(self.due)
    }

    /// Records that an attempt has begun. A NOTIFY during the attempt makes another one due.
    pub(crate) fn begin_attempt(&mut self, now: Instant) {
        self.due = now + MAX_INTERVAL;
    }

    /// Schedules the next attempt, by the timers of the copy in force if there is one.
    pub(crate) fn end_attempt(
        &mut self,
        error: Option<String>,
        timers: Option<SoaTimers>,
        now: Instant,
    ) {
        self.failures = if error.is_some() { self.failures.saturating_add(1) } else { 0 };
        let interval = match timers {
            Some(timers) if error.is_none() => Duration::from_secs(timers.refresh.into()),
            Some(timers) => Duration::from_secs(timers.retry.into()),
            None => (MIN_INTERVAL * 2u32.pow(self.failures.min(8))).min(MAX_BACKOFF),
        };

        // With jitter, zones that have started together drift apart.
        self.due = self.due.min(now + interval.mul_f64(1.0 - fastrand::f64() / 10.0));
        self.not_before = now + MIN_INTERVAL;
        self.error = error;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attempting(now: Instant) -> Schedule {
        let settings = Secondary { primaries: Vec::new(), key: None, notifiers: Vec::new() };
        let mut schedule = Schedule::new(&settings, now);
        schedule.begin_attempt(now);
        schedule
    }

    #[test]
    fn a_notify_during_an_attempt_leads_to_another() {
        let now = Instant::now();
        let mut schedule = attempting(now);
        schedule.notify(now);
        schedule.end_attempt(Some("refused".into()), None, now);

        assert_eq!(schedule.due_since(now), None);
        assert_eq!(schedule.due_since(now + MIN_INTERVAL), Some(now));
    }

    #[test]
    fn without_a_copy_the_backoff_doubles_up_to_a_minute() {
        let now = Instant::now();
        let mut schedule = attempting(now);
        for seconds in [2, 4, 8, 16, 32, 60, 60] {
            schedule.begin_attempt(now);
            schedule.end_attempt(Some("refused".into()), None, now);
            let interval = Duration::from_secs(seconds);
            assert!(schedule.due_since(now + interval.mul_f64(0.89)).is_none());
            assert!(schedule.due_since(now + interval).is_some());
        }
    }
}
