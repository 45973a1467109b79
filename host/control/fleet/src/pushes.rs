//! Takes a version of the files to the fleet, and records which files are in force here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use windrose_api::{ControlError, Done, Manifest};
use windrose_nats::PublishError;
use windrose_policy::Digest;
use windrose_replication::DryRun;
use windrose_state::author;
use windrose_state::clock::unix_ms;

use crate::bundle::ConfigBundle;
use crate::fleet::{Fleet, control_error, unsent_error};
use crate::ledger::Sequenced;
use crate::queues::Change;
use crate::wire::{MAX_PUSHED_VERSIONS, PUSHES_SUBJECT, PushedVersion, Pushes, Request, manifests};

pub(crate) const PUSHES_TOPIC: &str = "pushes";
/// A node that has just returned has this long to give the brokers the pushes that they have lost.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(4);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A change of the pushes that no node has accepted yet.
struct PushChange {
    before: Sequenced<Pushes>,
    after: Pushes,
    /// The manifest that is to be in force.
    manifest: Digest,
    /// The files that the brokers have only for this change.
    uploaded: Vec<Digest>,
    /// The versions that leave the list.
    dropped: Vec<PushedVersion>,
    message: String,
    /// What to add to the nodes' warnings.
    warning: Option<String>,
}

impl Fleet {
    /// Puts a version of the files in force on every node, or on none.
    pub(crate) async fn push_version(
        &self,
        manifest: Manifest,
        by: &str,
        dry_run: Arc<dyn DryRun>,
    ) -> Result<Done, ControlError> {
        let before = self.latest_pushes().await?;

        let file_count = manifest.files.len();
        let manifest = self.store_manifest(manifest).await?;
        dry_run.dry_run(self.blobs.files(manifest)).await?;

        // What this node has served so far is the version to go back to from the first push.
        let own_files = self.membership.lock().own_files.filter(|_| before.value.list.is_empty());
        let mut added = Vec::from_iter(own_files.map(|manifest| PushedVersion {
            number: 0,
            manifest,
            by: author::FILE.into(),
            unix_ms: self.started_unix_ms,
        }));
        let mut after = before.value.successor();
        let number = after.stamp.generation;
        added.push(PushedVersion { number, manifest, by: self.author(by), unix_ms: unix_ms() });
        let mut uploaded = Vec::new();
        for version in &added {
            if let Err(error) = self.upload_files(version.manifest, &mut uploaded).await {
                self.remove_uploads(uploaded).await;
                return Err(unsent_error(error));
            }
        }

        after.list.extend(added);
        let excess = after.list.len().saturating_sub(MAX_PUSHED_VERSIONS);
        let dropped = after.list.drain(..excess).collect();
        let change = PushChange {
            warning: self.replacement_warning(&before.value),
            before,
            after,
            uploaded,
            manifest,
            dropped,
            message: format!("push {number} is in force, with {file_count} files"),
        };
        self.commit_pushes(change).await
    }

    /// Returns every node to the version before the last push.
    pub(crate) async fn roll_back_version(&self, by: &str) -> Result<Done, ControlError> {
        let before = self.latest_pushes().await?;

        let mut after =
            Pushes { rolled_back_by: Some(self.author(by)), ..before.value.successor() };
        let dropped = Vec::from_iter(after.list.pop());
        let Some(&PushedVersion { number, manifest, .. }) = after.list.last() else {
            let message = "there is no earlier version; push the files that you want";
            return Err(ControlError::NotFound(message.into()));
        };
        // If the brokers have lost it, this node may still have it.
        let mut uploaded = Vec::new();
        let _ = self.upload_files(manifest, &mut uploaded).await;

        let message = match number {
            0 => "the files from before the first push are in force again".into(),
            number => format!("push {number} is in force again"),
        };
        let change =
            PushChange { before, after, manifest, uploaded, dropped, message, warning: None };
        self.commit_pushes(change).await
    }

    /// Returns the pushes that a change is to follow, once neither this node nor a live one has later.
    async fn latest_pushes(&self) -> Result<Sequenced<Pushes>, ControlError> {
        self.until_current().await?;
        let started = Instant::now();
        loop {
            let stored = self.ledger.entries().pushes.clone();
            let own = self.membership.lock().pushes.stamp.generation;
            let served =
                self.peers.roster().live().filter_map(|(_, node)| node.versions.push).max();
            if own.max(served.unwrap_or(0)) <= stored.value.stamp.generation {
                return Ok(stored);
            }
            if started.elapsed() > RESTORE_TIMEOUT {
                return Err(unsent_error("a node has a later push than JetStream; try again"));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Records that the node's own files are in force. It keeps a copy, because they may be edited
    /// before the first push.
    pub(crate) async fn record_own_files(&self) {
        let path = self.config_path.clone();
        let copied = self.blobs.run(move |blobs| {
            let bundle = ConfigBundle::gather(&path).ok()?;
            let manifest = bundle.manifest_with(|bytes| blobs.put(bytes));
            let copy = manifest.and_then(|manifest| blobs.put_manifest(manifest)).ok();
            // On a full disk there is no copy, but the nodes must still be able to compare files.
            let fingerprint =
                copy.map_or_else(|| bundle.fingerprint(), |copy| blobs.fingerprint(copy));
            Some((copy, fingerprint.ok()))
        });
        let (own_files, fingerprint) = copied.await.unwrap_or_default();

        let was_pushed = {
            let mut membership = self.membership.lock();
            let was_pushed =
                membership.fallback.take().is_some() || membership.wanted_push().is_some();
            membership.own_files = own_files;
            membership.fingerprint = fingerprint.unwrap_or("none".into());
            membership.is_local |= was_pushed;
            was_pushed
        };
        if was_pushed {
            self.ledger.record_success(PUSHES_SUBJECT);
            self.save_membership().await;
        }
        self.remove_unused_copies().await;
        self.peers.send_heartbeat_soon();
    }

    /// Updates the fingerprint, and removes the copies that are no longer needed.
    pub(crate) async fn record_files_in_force(&self, manifest: Digest) {
        let fingerprint = self.blobs.run(move |blobs| blobs.fingerprint(manifest)).await;
        self.membership.lock().fingerprint = fingerprint.unwrap_or("unknown".into());
        self.remove_unused_copies().await;
        self.peers.send_heartbeat_soon();
    }

    /// Removes the files on this node that belong to no version that it may yet serve.
    pub(crate) async fn remove_unused_copies(&self) {
        let mut kept = manifests(&self.ledger.entries().pushes.value.list);
        {
            let membership = self.membership.lock();
            // While a manifest is damaged, the files that it names would look unused.
            if membership.fallback.is_some() {
                return;
            }
            kept.extend(manifests(&membership.pushes.list));
            kept.extend(membership.own_files.filter(|_| membership.wanted_push().is_none()));
        }
        self.blobs.run(move |blobs| blobs.keep_only(&kept)).await;
    }

    /// Stores a manifest whose files have all been sent to this node.
    async fn store_manifest(&self, manifest: Manifest) -> Result<Digest, ControlError> {
        let stored = self.blobs.run(move |blobs| {
            if let Some(name) = blobs.missing(manifest.clone()).first() {
                let message =
                    format!("{name} has not been sent, or has changed meanwhile; push again");
                return Err(ControlError::Invalid(message));
            }
            blobs.put_manifest(manifest).map_err(ControlError::Internal)
        });
        stored.await
    }

    /// Has every live node try the files, and then stores the change in the state stream.
    async fn commit_pushes(&self, change: PushChange) -> Result<Done, ControlError> {
        let PushChange { before, after, manifest, uploaded, dropped, message, warning } = change;
        let mut warnings = match self.peers.require_all(Request::DryRun { manifest }).await {
            Ok(warnings) => warnings,
            Err(error) => {
                self.remove_uploads(uploaded).await;
                return Err(error);
            }
        };
        warnings.extend(warning);

        let stored = self.compare_and_swap(PUSHES_TOPIC, before.sequence, &after).await;
        // After other failures, this or a rival change may need the files. If not, a sweep finds them.
        if matches!(stored, Err(PublishError::Unsent(_) | PublishError::Full(_))) {
            self.remove_uploads(uploaded).await;
        }
        let sequence = stored.map_err(control_error)?;
        self.ledger.entries().set_pushes_if_newer(sequence, after.clone());
        self.queues.recent_changes.lock().add(Change::Pushes);

        let done = Done::with_warnings(message, warnings);
        let done = self.peers.await_adoption(PUSHES_SUBJECT, after.stamp.generation, done).await;
        let dropped = manifests(&dropped);
        let files = self.blobs.run(move |blobs| blobs.contents(&dropped)).await;
        self.remove_unused_files(files).await;
        Ok(done)
    }

    /// Warns that a push replaces one from another node, whose changes its files may lack.
    fn replacement_warning(&self, before: &Pushes) -> Option<String> {
        let PushedVersion { number, by, .. } = before.list.last()?;
        let is_from_here = by.ends_with(&self.author(""));
        (*number > 0 && !is_from_here).then(|| {
            format!(
                "this replaces push {number}, made by {by}; if these files lack its changes, run \
                 `windrose push --rollback`"
            )
        })
    }

    /// Returns the name under which an operator's change on this node is recorded.
    fn author(&self, operator: &str) -> String {
        format!("{operator} on {}", self.node())
    }
}
