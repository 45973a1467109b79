//! Follows the fleet's pushes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_api::ControlError;
use windrose_changes::ChangeEngine;
use windrose_events::{AuditEntry, EventLog, event};
use windrose_history::EventKind;
use windrose_policy::Digest;
use windrose_replication::DryRun;
use windrose_state::{ChangeGuard, ChangeLock};

use crate::fleet::Fleet;
use crate::policy_sync::PolicySync;
use crate::push_conflicts::merge_pushes;
use crate::pushes::PUSHES_TOPIC;
use crate::wire::{PUSHES_SUBJECT, PushedVersion, Pushes};

/// A failed download is mostly waiting, so no more than this counts as its cost.
const MAX_DOWNLOAD_COST: Duration = Duration::from_millis(500);

/// Tries and serves the files that have been pushed to the fleet.
pub(crate) struct PushSync {
    pub fleet: Arc<Fleet>,
    pub change_lock: ChangeLock,
    pub changes: Arc<ChangeEngine>,
    pub events: Arc<EventLog>,
    pub policies: Arc<PolicySync>,
}

impl PushSync {
    /// Does all that serving these files would, short of serving them, and returns the warnings.
    pub async fn dry_run(&self, manifest: Digest) -> Result<Vec<String>, ControlError> {
        self.fleet.download_files(manifest).await?;
        Arc::clone(&self.changes).dry_run(self.fleet.blobs.files(manifest)).await
    }

    /// Adopts the fleet's pushes, or gives it this node's if those are later. It returns whether
    /// there is nothing left to do.
    pub async fn follow(&self) -> bool {
        let theirs = self.fleet.ledger.entries().pushes.clone();
        let ours = self.fleet.membership.lock().pushes.clone();
        if theirs.value.stamp == ours.stamp {
            self.leave_fallback().await
        } else if let Some(merged) = merge_pushes(&ours, &theirs.value) {
            self.store(&merged, theirs.sequence).await && self.adopt(&merged).await
        } else if theirs.value.stamp.replaces(ours.stamp) {
            self.adopt(&theirs.value).await
        } else {
            // The brokers have lost their data. If the files cannot be stored now, that is tried
            // again when a node fails to fetch them.
            if let Some(version) = ours.list.last() {
                let _ = self.fleet.upload_files(version.manifest, &mut Vec::new()).await;
            }
            self.store(&ours, theirs.sequence).await && self.leave_fallback().await
        }
    }

    /// Tries again to serve the adopted push, if the node has had to start without it. It returns
    /// whether there is nothing left to do.
    pub async fn leave_fallback(&self) -> bool {
        let pushes = {
            let membership = self.fleet.membership.lock();
            membership.fallback.as_ref().map(|_| membership.pushes.clone())
        };
        match pushes {
            Some(pushes) => self.adopt(&pushes).await,
            None => true,
        }
    }

    /// Stores pushes that the brokers have lost, or that merge such with the stream's.
    async fn store(&self, pushes: &Pushes, expected: u64) -> bool {
        let stored = self.fleet.compare_and_swap(PUSHES_TOPIC, expected, pushes).await;
        let Ok(sequence) = stored else { return false };
        self.fleet.ledger.entries().set_pushes_if_newer(sequence, pushes.clone());
        self.fleet.earlier_versions_lost.notify_one();
        true
    }

    async fn adopt(&self, pushes: &Pushes) -> bool {
        let ledger = &self.fleet.ledger;
        let id = pushes.stamp.id;
        let Some(version) = pushes.list.last() else { return false };
        if !ledger.is_due(PUSHES_SUBJECT, id) {
            return false;
        }

        let started = Instant::now();
        let mut result =
            self.fleet.download_files(version.manifest).await.map_err(ControlError::from);
        let mut cost = started.elapsed().min(MAX_DOWNLOAD_COST);
        if result.is_ok() {
            let guard = self.change_lock.acquire().await;
            let started = Instant::now();
            result = self.switch(pushes, version, &guard).await;
            cost = started.elapsed();
        }

        match &result {
            Ok(()) => ledger.record_success(PUSHES_SUBJECT),
            Err(error) => {
                let error = format!("push {}: {}", version.number, first_error(&error.to_string()));
                ledger.record_failure(PUSHES_SUBJECT, id, cost, error);
            }
        }
        result.is_ok()
    }

    async fn switch(
        &self,
        pushes: &Pushes,
        version: &PushedVersion,
        guard: &ChangeGuard,
    ) -> Result<(), ControlError> {
        let files = self.fleet.blobs.files(version.manifest);
        let done = self.changes.switch_to_pushed(guard, files).await?;
        {
            let mut membership = self.fleet.membership.lock();
            if membership.has_other_files() {
                membership.policies.clear();
            }
            membership.is_local = false;
            membership.fallback = None;
            membership.pushes = pushes.clone();
        }

        let message = format!("push {} is in force", version.number);
        tracing::info!("{message} on this node");
        if let Some(conflict) = &pushes.conflict {
            tracing::error!(?conflict, "pushes are in conflict");
        }
        let (action, by) = attribution(pushes, version);
        self.events.audit(AuditEntry {
            by,
            action,
            message: &message,
            changes: &done.changes,
            ..AuditEntry::default()
        });
        self.events.record(event(EventKind::Push, message, by));

        self.policies.save(guard).await;
        self.fleet.record_files_in_force(version.manifest).await;
        Ok(())
    }
}

/// Returns the action that has put a version in force, and who took it.
fn attribution<'a>(pushes: &'a Pushes, version: &'a PushedVersion) -> (&'static str, &'a str) {
    match &pushes.rolled_back_by {
        Some(by) => ("push/rollback", by.as_str()),
        None => ("push", version.by.as_str()),
    }
}

/// Returns the first line of a list of problems that is not a warning.
fn first_error(problems: &str) -> &str {
    problems.lines().find(|line| !line.contains(": warning: ")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollback_is_attributed_to_whoever_ran_it() {
        let version = PushedVersion {
            number: 1,
            manifest: Digest::of(b""),
            by: "ann on a".into(),
            unix_ms: 0,
        };
        let mut pushes = Pushes::default();
        assert_eq!(attribution(&pushes, &version), ("push", "ann on a"));

        pushes.rolled_back_by = Some("bob on b".into());
        assert_eq!(attribution(&pushes, &version), ("push/rollback", "bob on b"));
    }
}
