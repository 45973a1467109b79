//! Takes a version of the files to the fleet, and moves files to and from the brokers.

use std::sync::Arc;

use anyhow::{Result, ensure};
use windrose_api::{ControlError, Done, MAX_PUSHED_FILE_BYTES, Manifest};
use windrose_policy::Digest;
use windrose_replication::DryRun;
use windrose_state::author;
use windrose_state::clock::unix_ms;

use crate::bundle::ConfigBundle;
use crate::fleet::{Fleet, control_error, unsent_error};
use crate::ledger::Sequenced;
use crate::queues::Change;
use crate::wire::{PUSHES_SUBJECT, PushedVersion, Pushes, Request, manifests};

pub(crate) const PUSHES_TOPIC: &str = "pushes";
/// How many versions there are to go back through, the one in force included.
const MAX_VERSIONS: usize = 10;

/// A change of the pushes that no node has accepted yet.
struct PushChange {
    before: Sequenced<Pushes>,
    after: Pushes,
    /// The manifest that is to be in force.
    manifest: Digest,
    /// The versions that leave the list.
    dropped: Vec<PushedVersion>,
    message: String,
    /// What to add to the nodes' warnings.
    warning: Option<String>,
}

fn object_name(file: Digest) -> String {
    format!("file-{file}")
}

impl Fleet {
    /// Puts a version of the files in force on every node, or on none.
    pub(crate) async fn push_version(
        &self,
        manifest: Manifest,
        by: &str,
        dry_run: Arc<dyn DryRun>,
    ) -> Result<Done, ControlError> {
        self.until_current().await?;
        let before = self.ledger.entries().pushes.clone();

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
        let stamp = before.value.stamp.next();
        let number = stamp.generation;
        added.push(PushedVersion { number, manifest, by: self.author(by), unix_ms: unix_ms() });
        for version in &added {
            self.upload_files(version.manifest).await.map_err(unsent_error)?;
        }

        let mut list = [before.value.list.clone(), added].concat();
        let excess = list.len().saturating_sub(MAX_VERSIONS);
        let dropped = list.drain(..excess).collect();
        let change = PushChange {
            warning: self.replacement_warning(&before.value),
            before,
            after: Pushes { stamp, list, rolled_back_by: None },
            manifest,
            dropped,
            message: format!("push {number} is in force, with {file_count} files"),
        };
        self.commit_pushes(change).await
    }

    /// Returns every node to the version before the last push.
    pub(crate) async fn roll_back_version(&self, by: &str) -> Result<Done, ControlError> {
        self.until_current().await?;
        let before = self.ledger.entries().pushes.clone();

        let mut list = before.value.list.clone();
        let dropped = Vec::from_iter(list.pop());
        let Some(&PushedVersion { number, manifest, .. }) = list.last() else {
            let message = "there is no earlier version; push the files that you want";
            return Err(ControlError::NotFound(message.into()));
        };
        // If the brokers have lost it, this node may still have it.
        let _ = self.upload_files(manifest).await;

        let message = match number {
            0 => "the files from before the first push are in force again".into(),
            number => format!("push {number} is in force again"),
        };
        let stamp = before.value.stamp.next();
        let after = Pushes { stamp, list, rolled_back_by: Some(self.author(by)) };
        self.commit_pushes(PushChange { before, after, manifest, dropped, message, warning: None })
            .await
    }

    /// Records that the node's own files are in force. It keeps a copy, because they may be edited
    /// before the first push.
    pub(crate) async fn record_own_files(&self) {
        let path = self.config_path.clone();
        let copied = self.blobs.run(move |blobs| -> Result<Digest> {
            let manifest = ConfigBundle::gather(&path)?.manifest_with(|bytes| blobs.put(bytes))?;
            blobs.put_manifest(manifest)
        });
        let own_files = copied.await.ok();

        let was_pushed = {
            let mut membership = self.membership.lock();
            let was_pushed = membership.push_in_force().is_some();
            membership.own_files = own_files;
            membership.fingerprint = "none".into();
            membership.is_local |= was_pushed;
            was_pushed
        };
        if was_pushed {
            self.save_membership().await;
        }
        if let Some(manifest) = own_files {
            self.record_files_in_force(manifest).await;
        }
    }

    /// Updates the fingerprint, and removes the copies that are no longer needed.
    pub(crate) async fn record_files_in_force(&self, manifest: Digest) {
        let mut kept = manifests(&self.membership.lock().pushes.list);
        kept.push(manifest);
        let fingerprint = self.blobs.run(move |blobs| {
            blobs.keep_only(&kept);
            blobs.fingerprint(manifest)
        });
        let fingerprint = fingerprint.await.unwrap_or("unknown".into());

        self.membership.lock().fingerprint = fingerprint;
        self.peers.send_heartbeat_soon();
    }

    /// Copies to the brokers those files of a version that they lack.
    pub(crate) async fn upload_files(&self, manifest: Digest) -> Result<()> {
        let digests = self.blobs.run(move |blobs| blobs.contents(&[manifest])).await;
        for digest in digests {
            let read = self.blobs.run(move |blobs| blobs.read(digest));
            self.broker.put_blob(&object_name(digest), read).await?;
        }
        Ok(())
    }

    /// Copies from the brokers those files of a version that this node lacks.
    pub(crate) async fn download_files(&self, manifest: Digest) -> Result<()> {
        self.download_file(manifest).await?;
        let manifest = self.blobs.run(move |blobs| blobs.manifest(manifest)).await?;
        for digest in manifest.files.into_values() {
            self.download_file(digest).await?;
        }
        Ok(())
    }

    async fn download_file(&self, digest: Digest) -> Result<()> {
        if self.blobs.run(move |blobs| blobs.contains(digest)).await {
            return Ok(());
        }

        let bytes = self.broker.get_blob(&object_name(digest), MAX_PUSHED_FILE_BYTES).await?;
        let is_intact = self.blobs.run(move |blobs| blobs.put(&bytes)).await? == digest;
        if !is_intact {
            self.broker.remove_blob(&object_name(digest)).await;
        }
        ensure!(is_intact, "file {digest:.12} in JetStream does not have that hash; push again");
        Ok(())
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
        let PushChange { before, after, manifest, dropped, message, warning } = change;
        let mut warnings = match self.peers.require_all(Request::DryRun { manifest }).await {
            Ok(warnings) => warnings,
            Err(error) => {
                self.remove_files(&after.list, &before.value.list).await;
                return Err(error);
            }
        };
        warnings.extend(warning);

        let stored = self.compare_and_swap(PUSHES_TOPIC, before.sequence, &after).await;
        let sequence = stored.map_err(control_error)?;
        self.ledger.entries().set_pushes_if_newer(sequence, after.clone());
        self.queues.recent_changes.lock().add(Change::Pushes);

        let done = Done::with_warnings(message, warnings);
        let done = self.peers.await_adoption(PUSHES_SUBJECT, after.stamp.generation, done).await;
        self.remove_files(&dropped, &after.list).await;
        Ok(done)
    }

    /// Removes from the brokers the files that only the `dropped` versions have.
    async fn remove_files(&self, dropped: &[PushedVersion], kept: &[PushedVersion]) {
        if dropped.is_empty() {
            return;
        }
        // Without all of these manifests, a file that is still needed could look unused.
        for version in kept {
            if self.download_file(version.manifest).await.is_err() {
                return;
            }
        }

        let dropped = manifests(dropped);
        let kept = manifests(kept);
        let unused =
            self.blobs.run(move |blobs| &blobs.contents(&dropped) - &blobs.contents(&kept));
        for digest in unused.await {
            self.broker.remove_blob(&object_name(digest)).await;
        }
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
