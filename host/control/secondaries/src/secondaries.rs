//! The handle of the secondary zones, and the task that starts their refreshes.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinSet;
use windrose_api::{ControlError, Done, TransferStatus};
use windrose_changes::ChangeEngine;
use windrose_dns::Name;
use windrose_events::EventLog;
use windrose_model::{Model, Secondary, Zone};
use windrose_publisher::{Deployment, Publisher};
use windrose_supervisor::{Heartbeat, reap};

use crate::refresh::Refresher;
use crate::schedule::{Expiry, MAX_BACKOFF, Schedule};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_ATTEMPTS: usize = 32;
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
        state_dir: &Path,
        publisher: &Arc<Publisher>,
        events: &Arc<EventLog>,
        changes: &Arc<ChangeEngine>,
    ) -> Arc<Self> {
        let refresher = Refresher {
            state_dir: state_dir.into(),
            shared: Arc::clone(publisher.shared()),
            events: Arc::clone(events),
            changes: Arc::clone(changes),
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
        let age_seconds = self.refresher.copy_age(&zone.name).map(|age| age.as_secs());
        Some(TransferStatus { age_seconds, error: self.error(&zone.name) })
    }

    /// Returns a line for each zone whose last refresh has failed.
    pub fn errors(&self, model: &Model) -> Vec<String> {
        let secondaries = model.zones.iter().filter(|zone| zone.secondary.is_some());
        secondaries.filter_map(|zone| self.error(&zone.name)).collect()
    }

    /// Refreshes the zones that are due, and expires the copies whose time is up.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        // If this is a restart, the last run's attempts have been abandoned.
        self.schedules.lock().clear();
        let mut attempts = JoinSet::new();
        let mut expiries = JoinSet::new();
        let mut busy = HashMap::<Option<SocketAddr>, usize>::new();

        loop {
            reap(&mut expiries);
            for primary in reap(&mut attempts) {
                busy.entry(primary).and_modify(|count| *count -= 1);
            }

            if let Ok(deployment) = self.publisher.deployment() {
                for (zone, settings) in self.due_zones(&deployment, &mut expiries) {
                    let primary = settings.primaries.first().copied();
                    let count = busy.entry(primary).or_default();
                    if attempts.len() < MAX_ATTEMPTS
                        && *count < MAX_ATTEMPTS_PER_PRIMARY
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

    /// Returns the zones that are due, the longest overdue first.
    fn due_zones<'a>(
        self: &Arc<Self>,
        deployment: &'a Deployment,
        expiries: &mut JoinSet<()>,
    ) -> Vec<(&'a Name, &'a Secondary)> {
        let now = Instant::now();
        let mut due = Vec::new();
        for Zone { name, secondary, .. } in deployment.model.zones.iter() {
            let Some(settings) = secondary else { continue };
            self.with_schedule(name, settings, |schedule| {
                if deployment.snapshot.notify.take_notified(name) {
                    schedule.notify(now);
                }
                due.extend(schedule.due_since(now).map(|since| (since, name, settings)));

                if schedule.expiry == Expiry::Unknown {
                    let time_left = self.refresher.time_left(name);
                    schedule.expiry =
                        time_left.map_or(Expiry::Never, |left| Expiry::At(now + left));
                }
                if matches!(schedule.expiry, Expiry::At(expiry) if expiry <= now) {
                    schedule.expiry = Expiry::Never;
                    expiries.spawn(Arc::clone(self).expire(name.clone(), settings.clone()));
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
        let timers = self.refresher.served_timers(zone);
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
        let has_expired = self.refresher.time_left(&zone) == Some(Duration::ZERO);
        if has_expired && self.refresher.expire(&zone).await.is_err() {
            tokio::time::sleep(MAX_BACKOFF).await;
        }
        self.with_schedule(&zone, &settings, |schedule| schedule.expiry = Expiry::Unknown);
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
