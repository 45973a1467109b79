//! The handle of the secondary zones, and the task that starts their refreshes.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinSet;
use windrose_api::{ControlError, Done, TransferStatus};
use windrose_changes::ChangeEngine;
use windrose_dns::Name;
use windrose_events::EventLog;
use windrose_model::{Model, Secondary, Zone};
use windrose_publisher::{Deployment, Publisher};
use windrose_state::StateDir;
use windrose_supervisor::{Heartbeat, reap};

use crate::refresh::Refresher;
use crate::schedule::{MAX_BACKOFF, Schedule};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Beyond this many attempts, only a primary that has none under way gets one.
const SHARED_ATTEMPTS: usize = 32;
const MAX_ATTEMPTS: usize = 256;
/// A primary may hang, and must then not hold up the zones of others.
const MAX_ATTEMPTS_PER_PRIMARY: usize = 4;

/// Owns the refresh state of every secondary zone.
pub struct Secondaries {
    publisher: Arc<Publisher>,
    refresher: Refresher,
    schedules: Mutex<HashMap<Name, Schedule>>,
}

impl Secondaries {
    pub fn new(
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        events: &Arc<EventLog>,
        changes: &Arc<ChangeEngine>,
    ) -> Arc<Self> {
        let refresher = Refresher {
            state_dir: Arc::clone(state_dir),
            shared: Arc::clone(publisher.shared()),
            events: Arc::clone(events),
            changes: Arc::clone(changes),
            unresponsive: Mutex::default(),
        };
        Arc::new(Self { publisher: Arc::clone(publisher), refresher, schedules: Mutex::default() })
    }

    /// Transfers a zone now, whatever the serials are.
    pub async fn transfer_now(&self, zone: &str) -> Result<Done, ControlError> {
        let Zone { name, secondary, .. } = self.publisher.deployment()?.find_zone(zone)?.clone();
        let settings =
            secondary.ok_or_else(|| ControlError::Invalid(format!("{name} has no `primaries`")))?;

        let lock =
            self.with_schedule(&name, &settings, |schedule| Arc::clone(&schedule.attempt_lock));
        let _attempt = lock.lock().await;
        self.attempt(&name, &settings, true).await.map(Done::new).map_err(ControlError::Invalid)
    }

    /// Returns the state of a zone's transfers, or none if it is not a secondary.
    pub fn status(&self, zone: &Zone) -> Option<TransferStatus> {
        zone.secondary.as_ref()?;
        let age_seconds = self.refresher.served_copy(&zone.name).map(|copy| copy.age().as_secs());
        Some(TransferStatus { age_seconds, error: self.error(&zone.name) })
    }

    /// Returns a line for each zone whose last refresh has failed.
    pub fn errors(&self, model: &Model) -> Vec<String> {
        let secondaries = model.zones.iter().filter(|zone| zone.secondary.is_some());
        secondaries.filter_map(|zone| self.error(&zone.name)).collect()
    }

    /// Returns a line for each zone whose copy cannot be written.
    pub fn unsaved_copies(&self, model: &Model) -> Vec<String> {
        let describe = |Zone { name, .. }: &Zone| {
            let error = self.refresher.served_copy(name)?.save_error()?;
            Some(format!(
                "zone {name} is served from memory, and a restart needs its primary: {error}"
            ))
        };
        model.zones.iter().filter(|zone| zone.secondary.is_some()).filter_map(describe).collect()
    }

    /// Refreshes the zones that are due, and expires the copies whose time is up.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        // If this is a restart, the last run's attempts have been abandoned.
        self.schedules.lock().clear();
        let mut attempts = JoinSet::new();
        let mut upkeep = JoinSet::new();
        let mut busy = HashMap::<Option<SocketAddr>, usize>::new();

        loop {
            reap(&mut upkeep);
            for primary in reap(&mut attempts) {
                busy.entry(primary).and_modify(|count| *count -= 1);
            }

            if let Ok(deployment) = self.publisher.deployment() {
                for (zone, settings) in self.due_zones(&deployment, &mut upkeep) {
                    let primary = settings.primaries.first().copied();
                    let count = busy.entry(primary).or_default();
                    if has_room(attempts.len(), *count)
                        && let Some(attempt) = self.begin_attempt(zone, settings)
                    {
                        *count += 1;
                        attempts.spawn(async move {
                            attempt.await;
                            primary
                        });
                    }
                }
            }
            heartbeat.sleep(POLL_INTERVAL).await;
        }
    }

    /// Returns the zones that are due, the longest overdue first. It starts the tasks that expire
    /// and save copies in `upkeep`.
    fn due_zones<'a>(
        self: &Arc<Self>,
        deployment: &'a Deployment,
        upkeep: &mut JoinSet<()>,
    ) -> Vec<(&'a Name, &'a Secondary)> {
        let now = Instant::now();
        let mut due = Vec::new();
        for Zone { name, secondary, .. } in deployment.model.zones.iter() {
            let Some(settings) = secondary else { continue };
            let copy = self.refresher.served_copy(name);
            self.with_schedule(name, settings, |schedule| {
                if deployment.snapshot.notify.take_notified(name) {
                    schedule.notify(now);
                }
                schedule.set_has_copy(copy.is_some(), now);
                due.extend(schedule.due_since(now).map(|since| (since, name, settings)));

                let Some(copy) = copy else { return };
                if copy.time_left().is_zero() && !schedule.is_expiring {
                    schedule.is_expiring = true;
                    upkeep.spawn(Arc::clone(self).expire(name.clone(), settings.clone()));
                }
                if copy.save_error().is_some()
                    && let Some(guard) = schedule.begin_save(now)
                {
                    upkeep.spawn(Arc::clone(self).save(name.clone(), guard));
                }
            });
        }
        due.sort_by_key(|&(since, ..)| since);
        due.into_iter().map(|(_, name, settings)| (name, settings)).collect()
    }

    /// Returns none if an attempt is under way already.
    fn begin_attempt(
        self: &Arc<Self>,
        zone: &Name,
        settings: &Secondary,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let guard = self.with_schedule(zone, settings, |schedule| {
            let guard = Arc::clone(&schedule.attempt_lock).try_lock_owned().ok()?;
            schedule.begin_attempt(Instant::now());
            Some(guard)
        })?;

        let secondaries = Arc::clone(self);
        let zone = zone.clone();
        let settings = settings.clone();
        Some(async move {
            let _ = secondaries.attempt(&zone, &settings, false).await;
            drop(guard);
        })
    }

    async fn attempt(
        &self,
        zone: &Name,
        settings: &Secondary,
        is_forced: bool,
    ) -> Result<String, String> {
        let result = self.refresher.refresh(zone, settings, is_forced).await;
        let timers = self.refresher.served_copy(zone).map(|copy| copy.timers);
        self.with_schedule(zone, settings, |schedule| {
            let error = result.clone().err();
            if let Some(error) = error.as_ref().filter(|_| error != schedule.error) {
                tracing::error!(%zone, "{error}");
            }
            schedule.end_attempt(error, timers, Instant::now());
        });
        result
    }

    async fn expire(self: Arc<Self>, zone: Name, settings: Secondary) {
        let copy = self.refresher.served_copy(&zone);
        let has_expired = copy.is_some_and(|copy| copy.time_left().is_zero());
        if has_expired && self.refresher.expire(&zone).await.is_err() {
            tokio::time::sleep(MAX_BACKOFF).await;
        }
        self.with_schedule(&zone, &settings, |schedule| schedule.is_expiring = false);
    }

    async fn save(self: Arc<Self>, zone: Name, _attempt_lock: OwnedMutexGuard<()>) {
        self.refresher.save(&zone).await;
    }

    fn error(&self, zone: &Name) -> Option<String> {
        self.schedules.lock().get(zone)?.error.clone()
    }

    fn with_schedule<T>(
        &self,
        zone: &Name,
        settings: &Secondary,
        work: impl FnOnce(&mut Schedule) -> T,
    ) -> T {
        let now = Instant::now();
        let mut schedules = self.schedules.lock();
        let schedule =
            schedules.entry(zone.clone()).or_insert_with(|| Schedule::new(settings, now));
        schedule.set_settings(settings, now);
        work(schedule)
    }
}

/// Returns whether another attempt may start, given how many are under way in all and at its
/// primary.
fn has_room(in_all: usize, at_primary: usize) -> bool {
    match at_primary {
        0 => in_all < MAX_ATTEMPTS,
        _ => in_all < SHARED_ATTEMPTS && at_primary < MAX_ATTEMPTS_PER_PRIMARY,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_hanging_primaries_leave_room_for_another() {
        let mut in_all = 0;
        for _primary in 0..100 {
            in_all += (0..).take_while(|&started| has_room(in_all + started, started)).count();
        }
        assert!(has_room(in_all, 0) && !has_room(in_all, 1));
    }
}
