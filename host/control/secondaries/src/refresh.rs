//! Compares a zone's serial with its primaries', and transfers it.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use windrose_answer::SharedState;
use windrose_api::ControlError;
use windrose_changes::ChangeEngine;
use windrose_dns::Name;
use windrose_events::{EventLog, event};
use windrose_history::EventKind;
use windrose_model::Secondary;
use windrose_probe::printable;
use windrose_source::Severity;
use windrose_state::author;
use windrose_supervisor::blocking;
use windrose_transfer::Primary;
use windrose_zone::SoaTimers;
use windrose_zones::copies;

/// Refreshes zones, as a producer of changes.
pub(crate) struct Refresher {
    pub(crate) state_dir: PathBuf,
    pub(crate) shared: Arc<SharedState>,
    pub(crate) events: Arc<EventLog>,
    pub(crate) changes: Arc<ChangeEngine>,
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

        for &address in &settings.primaries {
            let primary = Primary { address, zone, key: settings.key.as_ref() };
            let needs_transfer = if is_forced { Ok(true) } else { self.is_newer(&primary).await };
            let error = match needs_transfer {
                // This primary may only be behind the next one.
                Ok(false) => {
                    is_confirmed = true;
                    continue;
                }
                Ok(true) => match self.transfer(&primary).await {
                    Ok(message) => return Ok(message),
                    Err(error) => {
                        is_behind = true;
                        error
                    }
                },
                Err(error) => error,
            };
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

    /// Returns the SOA timers of the copy that is served, if one is.
    pub(crate) fn served_timers(&self, zone: &Name) -> Option<SoaTimers> {
        self.copy_age(zone)?;
        let snapshot = self.shared.snapshot.load();
        snapshot.catalog.find_zone(zone).filter(|found| found.apex().name() == &**zone)?.timers()
    }

    /// Returns the time until the copy that is served expires.
    pub(crate) fn time_left(&self, zone: &Name) -> Option<Duration> {
        let expire = Duration::from_secs(self.served_timers(zone)?.expire.into());
        Some(expire.saturating_sub(self.copy_age(zone)?))
    }

    pub(crate) fn copy_age(&self, zone: &Name) -> Option<Duration> {
        copies::age(&copies::path(&self.state_dir, zone))
    }

    /// Returns whether a primary has something newer. If its serial is ours, the copy is marked as
    /// current.
    async fn is_newer(&self, primary: &Primary<'_>) -> Result<bool> {
        let zone = primary.zone;
        if self.served_timers(zone).is_none() {
            return Ok(true);
        }
        let theirs = primary.query_soa().await?;
        let Some(ours) = self.served_timers(zone) else { return Ok(true) };

        if theirs.serial == ours.serial {
            let path = copies::path(&self.state_dir, zone);
            let touched = blocking(|| File::open(path)?.set_modified(SystemTime::now())).await;
            return touched.map(|()| false).context("cannot mark the copy as current");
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
                anyhow!("the zone is refused, and the last copy stays: {cause}")
            }
            error => error.into(),
        })?;

        let snapshot = self.shared.snapshot.load();
        let served = snapshot.catalog.find_zone(zone);
        let serial = served.and_then(|zone| zone.timers()).map_or(0, |timers| timers.serial);
        let records = served.map_or(0, |zone| zone.record_count());
        tracing::info!(%zone, primary = %address, serial, records, "the zone is transferred");

        let message = format!(
            "zone {zone} is transferred from {address}: serial {serial}, {records} records"
        );
        self.events.record(event(EventKind::Reload, &message, author::SERVER));
        Ok(message)
    }
}
