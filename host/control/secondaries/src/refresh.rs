//! Compares a zone's serial with its primaries', and transfers it.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;
use windrose_answer::SharedState;
use windrose_api::ControlError;
use windrose_changes::ChangeEngine;
use windrose_dns::Name;
use windrose_events::{EventLog, event};
use windrose_history::EventKind;
use windrose_model::Secondary;
use windrose_probe::printable;
use windrose_source::Severity;
use windrose_state::{StateDir, author};
use windrose_supervisor::blocking;
use windrose_transfer::Primary;
use windrose_zone::SoaTimers;
use windrose_zones::ZoneCopy;

/// A primary that takes this long to fail is asked after the others, until it answers again.
const SLOW_FAILURE: Duration = Duration::from_secs(2);

/// Refreshes zones, as a producer of changes.
pub(crate) struct Refresher {
    pub(crate) state_dir: Arc<StateDir>,
    pub(crate) shared: Arc<SharedState>,
    pub(crate) events: Arc<EventLog>,
    pub(crate) changes: Arc<ChangeEngine>,
    /// The primaries whose last failure was slow.
    pub(crate) unresponsive: Mutex<HashSet<SocketAddr>>,
}

impl Refresher {
    /// Tries the primaries in order, and says what came of it. `is_forced` skips the serials.
    pub(crate) async fn refresh(
        &self,
        zone: &Name,
        settings: &Secondary,
        is_forced: bool,
    ) -> Result<String, String> {
        let mut errors = Vec::new();
        let mut is_confirmed = false;
        let mut is_behind = false;

        let mut primaries = settings.primaries.clone();
        primaries.sort_by_cached_key(|address| self.unresponsive.lock().contains(address));
        for address in primaries {
            let primary = Primary { address, zone, key: settings.key.as_ref() };
            let started = Instant::now();
            let needs_transfer = if is_forced { Ok(true) } else { self.is_newer(&primary).await };
            let error = match needs_transfer {
                // This primary may only be behind the next one.
                Ok(false) => {
                    self.unresponsive.lock().remove(&address);
                    is_confirmed = true;
                    continue;
                }
                Ok(true) => match self.transfer(&primary).await {
                    Ok(message) => {
                        self.unresponsive.lock().remove(&address);
                        return Ok(message);
                    }
                    Err(error) => {
                        is_behind = true;
                        error
                    }
                },
                Err(error) => error,
            };
            if started.elapsed() >= SLOW_FAILURE {
                self.unresponsive.lock().insert(address);
            }
            errors.push(printable(&format!("{address}: {error:#}")));
        }

        if is_confirmed && !is_behind {
            return Ok(format!("{zone} is current"));
        }
        Err(format!("zone {zone} is not transferred from {}", errors.join(", nor from ")))
    }

    /// Takes an expired copy out of service.
    pub(crate) async fn expire(&self, zone: &Name) -> Result<(), ControlError> {
        tracing::error!(%zone, "the zone has expired, and is answered with SERVFAIL");
        self.changes.replace_zone_copy(zone, None).await
    }

    /// Returns the copy that is served, if one is.
    pub(crate) fn served_copy(&self, zone: &Name) -> Option<Arc<ZoneCopy>> {
        self.changes.zones()?.copy(zone).cloned()
    }

    /// Brings the file of the served copy up to date, and says why if it cannot. The caller holds
    /// the zone's attempt lock.
    pub(crate) async fn save(&self, zone: &Name) -> Option<String> {
        let copy = self.served_copy(zone)?;
        let had_failed = copy.save_error().is_some();
        let state_dir = Arc::clone(&self.state_dir);
        let error = blocking(move || copy.save(&state_dir)).await.err();
        let error = error.map(|error| format!("{error:#}"));

        match &error {
            Some(error) if !had_failed => {
                tracing::warn!(%zone, %error, "the zone is served from memory");
            }
            None if had_failed => tracing::info!(%zone, "the zone's copy is saved"),
            _ => {}
        }
        error
    }

    /// Returns whether a primary has something newer. If its serial is ours, the copy is marked as
    /// current.
    async fn is_newer(&self, primary: &Primary<'_>) -> Result<bool> {
        let zone = primary.zone;
        if self.served_copy(zone).is_none() {
            return Ok(true);
        }
        let theirs = primary.query_soa().await?;
        let Some(copy) = self.served_copy(zone) else { return Ok(true) };
        let ours = copy.timers;

        if theirs.serial == ours.serial {
            copy.confirm();
            let state_dir = Arc::clone(&self.state_dir);
            if blocking(move || copy.has_lost_its_file(&state_dir)).await {
                return Ok(true);
            }
            self.save(zone).await;
            return Ok(false);
        }
        ensure!(
            theirs.is_newer_than(ours.serial),
            "its serial {} is behind our {}; `windrose transfer {zone}` takes it all the same",
            theirs.serial,
            ours.serial
        );
        Ok(true)
    }

    async fn transfer(&self, primary: &Primary<'_>) -> Result<String> {
        let Primary { address, zone, .. } = *primary;
        let text = primary.transfer().await?;
        self.changes.replace_zone_copy(zone, Some(text)).await.map_err(|error| match error {
            ControlError::Files(found) => {
                let first = found.problems.iter().find(|found| found.severity == Severity::Error);
                let cause = first.map_or("", |error| &error.message);
                let count = match found.errors {
                    0 | 1 => String::new(),
                    errors => format!(" with {errors} errors"),
                };
                anyhow!("the zone is refused{count}, and the last copy stays: {cause}")
            }
            error => error.into(),
        })?;

        let snapshot = self.shared.snapshot.load();
        let served = snapshot.catalog.find_zone(zone);
        let timers = served.and_then(|zone| zone.timers());
        let serial = timers.map_or(0, |timers| timers.serial);
        let records = served.map_or(0, |zone| zone.record_count());
        drop(snapshot);
        tracing::info!(%zone, primary = %address, serial, records, "the zone is transferred");
        if let Some(used) = timers.map(SoaTimers::clamped).filter(|&used| Some(used) != timers) {
            let SoaTimers { refresh, retry, expire, .. } = used;
            tracing::warn!(%zone, refresh, retry, expire, "the SOA's timers are out of range, so these are used");
        }

        let mut message = format!(
            "zone {zone} is transferred from {address}: serial {serial}, {records} records"
        );
        if let Some(error) = self.save(zone).await {
            message += &format!("; it is only in memory: {error}");
        }
        self.events.record(event(EventKind::Reload, &message, author::SERVER));
        Ok(message)
    }
}
