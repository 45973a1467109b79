//! The handle of the drains subsystem.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use windrose_api::{ControlError, Done, Drain};
use windrose_events::{AuditEntry, EventLog, event};
use windrose_history::{Event, EventKind};
use windrose_probe::printable;
use windrose_publisher::Publisher;
use windrose_replication::Replication;
use windrose_state::{DrainTarget, DrainVersions, Drains, StateDir, Stored, author};
use windrose_supervisor::{Heartbeat, blocking};

use crate::request::{drain_warnings, find_target, undrain_warning};

const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Owns the drains, on disk and in force.
pub struct DrainManager {
    state_dir: Arc<StateDir>,
    publisher: Arc<Publisher>,
    events: Arc<EventLog>,
    replication: Arc<dyn Replication>,
    /// What operators have had acknowledged, here or on other nodes.
    accepted: ArcSwap<Drains>,
    /// The drains that are in force but still being written. Its lock is held for every change of
    /// `accepted`, and never while writing.
    unwritten: Mutex<Vec<DrainTarget>>,
    /// Held while the file is written.
    writing: Mutex<()>,
    /// Whether `accepted` has drains from other nodes, or version vectors, that are not on disk.
    is_unsaved: AtomicBool,
    has_merged: Notify,
}

impl DrainManager {
    /// Reads the stored drains, and puts them in force.
    pub fn open(
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        events: &Arc<EventLog>,
        replication: &Arc<dyn Replication>,
    ) -> Result<Arc<Self>> {
        let mut drains: Drains = state_dir.read()?;
        let is_unsaved =
            replication.node_name().is_some_and(|node| drains.record_missing_versions(node));

        let drains = Arc::new(drains);
        publisher.set_drains(Arc::clone(&drains));
        Ok(Arc::new(Self {
            state_dir: Arc::clone(state_dir),
            publisher: Arc::clone(publisher),
            events: Arc::clone(events),
            replication: Arc::clone(replication),
            accepted: ArcSwap::new(drains),
            unwritten: Mutex::default(),
            writing: Mutex::default(),
            is_unsaved: AtomicBool::new(is_unsaved),
            has_merged: Notify::new(),
        }))
    }

    /// Returns the drains that have been acknowledged, with their version vectors.
    pub fn accepted(&self) -> Arc<Drains> {
        self.accepted.load_full()
    }

    /// Drains or undrains what an operator has named.
    pub async fn set_drained(
        self: &Arc<Self>,
        request: Drain,
        is_drain: bool,
        by: &str,
    ) -> Result<Done, ControlError> {
        let deployment = self.publisher.deployment()?;
        let target = find_target(&request, is_drain, &deployment, &self.accepted())?;

        let manager = Arc::clone(self);
        let (target, was_drained, mut warnings) = blocking(move || {
            let was_drained = manager.apply(&target, is_drain)?;
            let warnings = if is_drain {
                drain_warnings(&target, &deployment)
            } else {
                Vec::from_iter(undrain_warning(&target, &deployment, &manager.accepted()))
            };
            anyhow::Ok((target, was_drained, warnings))
        })
        .await?;

        if was_drained != is_drain {
            self.events.record(drain_event(&target, is_drain, by));
        }
        let message = match (was_drained, is_drain) {
            (false, true) => format!("{target} is drained"),
            (true, true) => format!("{target} was already drained"),
            (true, false) => format!("{target} is undrained"),
            (false, false) => format!("{target} was not drained"),
        };
        let versions = self.accepted().versions.get(&target).cloned().unwrap_or_default();
        match target.service() {
            Some(service) => tracing::info!(%service, endpoint = %target.name(), %by, "{message}"),
            None => tracing::info!(site = %target.name(), %by, "{message}"),
        }

        warnings.extend(self.replication.announce_drain(target, versions).await);
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        Ok(Done::with_warnings(message, warnings))
    }

    /// Puts in force what other nodes have drained or undrained, and returns whether that has
    /// changed anything. It blocks while it publishes. [`Self::run`] writes them afterwards, so
    /// that no disk can keep this node answering with what the fleet has drained.
    pub fn merge(&self, received: &BTreeMap<DrainTarget, DrainVersions>) -> bool {
        let unwritten = self.unwritten.lock();
        let before = self.accepted();
        let mut after = Drains::clone(&before);
        for (target, versions) in received {
            after.merge(target, versions);
        }
        if after == *before {
            return false;
        }

        for target in before.differences(&after) {
            self.report_merged(&target, after.contains(&target));
        }
        self.accepted.store(Arc::new(after));
        self.publish(&unwritten);
        self.is_unsaved.store(true, SeqCst);
        self.has_merged.notify_one();
        true
    }

    /// Writes the drains that have been merged, and retries for as long as that fails.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut has_logged = false;
        loop {
            match self.save_merged().await {
                Ok(()) => {
                    has_logged = false;
                    heartbeat.wait(self.has_merged.notified()).await;
                }
                Err(error) => {
                    if !std::mem::replace(&mut has_logged, true) {
                        tracing::error!(
                            error = format!("{error:#}"),
                            "cannot save the fleet's drains"
                        );
                    }
                    heartbeat.sleep(SAVE_RETRY_INTERVAL).await;
                }
            }
        }
    }

    /// Writes the drains if any that were merged are not on disk yet.
    pub async fn save_merged(self: &Arc<Self>) -> Result<()> {
        let manager = Arc::clone(self);
        blocking(move || {
            let _writing = manager.writing.lock();
            if !manager.is_unsaved.swap(false, SeqCst) {
                return Ok(());
            }
            let written = manager.state_dir.write(&*manager.accepted());
            written.inspect_err(|_| manager.is_unsaved.store(true, SeqCst))
        })
        .await
    }

    /// Makes one change, and returns whether the target was drained before. It blocks.
    fn apply(&self, target: &DrainTarget, is_drain: bool) -> Result<bool> {
        if is_drain {
            let mut unwritten = self.unwritten.lock();
            unwritten.push(target.clone());
            self.publish(&unwritten);
        }

        let _writing = self.writing.lock();
        let before = self.accepted();
        let mut after = Drains::clone(&before);
        after.set(target, is_drain);
        if let Some(node) = self.replication.node_name() {
            after.record_version(target, node, is_drain);
        }
        let is_on_disk = after == *before
            && !self.is_unsaved.load(SeqCst)
            && self.state_dir.read_error(Drains::FILE).is_none();
        let written = if is_on_disk { Ok(()) } else { self.state_dir.write(&after) };

        let mut unwritten = self.unwritten.lock();
        if is_drain && let Some(index) = unwritten.iter().position(|other| other == target) {
            unwritten.swap_remove(index);
        }
        if written.is_ok() {
            // Other nodes' drains may have been merged during the write.
            let mut accepted = Drains::clone(&self.accepted());
            accepted.set(target, is_drain);
            if let Some(versions) = after.versions.get(target).filter(|_| self.is_replicated()) {
                accepted.merge(target, versions);
            }
            self.accepted.store(Arc::new(accepted));
        }
        self.publish(&unwritten);
        written.map(|()| before.contains(target))
    }

    /// Returns whether version vectors are kept current. Old ones may be left from a fleet.
    fn is_replicated(&self) -> bool {
        self.replication.node_name().is_some()
    }

    fn publish(&self, unwritten: &[DrainTarget]) {
        let mut drains = self.accepted();
        for target in unwritten {
            Arc::make_mut(&mut drains).set(target, true);
        }
        self.publisher.set_drains(drains);
    }

    fn report_merged(&self, target: &DrainTarget, is_drained: bool) {
        let action = if is_drained { "drain" } else { "undrain" };
        let message = format!("{} is {action}ed by the fleet", printable(&target.to_string()));
        tracing::info!("{message}");

        let service = target.service().map(printable);
        self.events.audit(AuditEntry {
            by: author::FLEET,
            action,
            service: service.as_deref(),
            message: &message,
            ..AuditEntry::default()
        });

        // A node that collects the fleet's history gets the event from where it was made.
        let deployment = self.publisher.deployment();
        if !deployment.is_ok_and(|deployment| deployment.settings().history.collect) {
            self.events.record(drain_event(target, is_drained, author::FLEET));
        }
    }
}

fn drain_event(target: &DrainTarget, is_drained: bool, by: &str) -> Event {
    let event = event(if is_drained { EventKind::Drain } else { EventKind::Undrain }, "", by);
    let name = printable(target.name());
    match target.service() {
        Some(service) => Event { service: printable(service), endpoint: name, ..event },
        None => Event { site: name, ..event },
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use tempfile::TempDir;
    use windrose_answer::SharedState;
    use windrose_replication::Standalone;
    use windrose_supervisor::Supervisor;

    use super::*;

    fn open(directory: &TempDir, supervisor: &Supervisor) -> Arc<DrainManager> {
        let state_dir = Arc::new(StateDir::open(directory.path(), None).unwrap());
        let events = Arc::new(EventLog::start(1).unwrap());
        let shared = Arc::new(SharedState::new(1));
        let publisher = Publisher::start(supervisor, &shared, Arc::default(), &events).unwrap();
        let replication: Arc<dyn Replication> = Arc::new(Standalone);
        DrainManager::open(&state_dir, &publisher, &events, &replication).unwrap()
    }

    #[tokio::test]
    async fn a_drain_is_in_force_while_the_disk_is_busy_and_acknowledged_after() {
        let directory = tempfile::tempdir().unwrap();
        let supervisor = Supervisor::start().unwrap();
        let manager = open(&directory, &supervisor);
        let site = DrainTarget::site("fra");

        std::thread::scope(|scope| {
            let earlier_write = manager.writing.lock();
            let drain = scope.spawn(|| manager.apply(&site, true));
            let started = Instant::now();
            while !manager.publisher.drains().contains(&site) {
                assert!(started.elapsed() < Duration::from_secs(20));
                std::thread::sleep(Duration::from_millis(1));
            }
            assert!(!manager.accepted().contains(&site) && !drain.is_finished());
            drop(earlier_write);
        });
        assert!(manager.state_dir.read::<Drains>().unwrap().contains(&site));
    }

    #[tokio::test]
    async fn another_nodes_drain_is_in_force_at_once_and_saved_when_the_disk_allows() {
        let directory = tempfile::tempdir().unwrap();
        let supervisor = Supervisor::start().unwrap();
        let manager = open(&directory, &supervisor);
        let site = DrainTarget::site("fra");
        let mut theirs = Drains::default();
        theirs.record_version(&site, "b", true);

        manager.state_dir.set_frozen(true);
        assert!(manager.merge(&theirs.versions) && manager.publisher.drains().contains(&site));
        assert!(manager.save_merged().await.is_err());

        manager.state_dir.set_frozen(false);
        manager.save_merged().await.unwrap();
        assert!(manager.state_dir.read::<Drains>().unwrap().contains(&site));
    }

    #[tokio::test]
    async fn an_undrain_is_refused_while_the_stored_drains_cannot_be_read() {
        let directory = tempfile::tempdir().unwrap();
        std::fs::create_dir(directory.path().join(Drains::FILE)).unwrap();
        let supervisor = Supervisor::start().unwrap();
        assert!(open(&directory, &supervisor).apply(&DrainTarget::site("fra"), false).is_err());
    }

    #[tokio::test]
    async fn a_change_that_cannot_be_written_is_undone() {
        let directory = tempfile::tempdir().unwrap();
        let supervisor = Supervisor::start().unwrap();
        let manager = open(&directory, &supervisor);
        let [drained, other] = ["fra", "iad"].map(DrainTarget::site);
        manager.apply(&drained, true).unwrap();
        let before = manager.publisher.drains();

        let file = directory.path().join(Drains::FILE);
        std::fs::remove_file(&file).unwrap();
        std::fs::create_dir(&file).unwrap();
        assert!(manager.apply(&other, true).is_err() && manager.apply(&drained, false).is_err());
        assert_eq!(manager.publisher.drains(), before);
    }
}
