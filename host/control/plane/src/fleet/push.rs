//! Takes a version of the files to the fleet, and follows the fleet's.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use axum::body::Bytes;
use windrose_nats::{Failure, Stream};
use windrose_policy::Digest;

use super::reminders::Change;
use super::wire::{Ask, Pushed, Pushes};
use super::{FILE_BYTES, Fleet, Parcel};
use crate::Refusal;
use crate::api::{Done, Manifest, Push};
use crate::control::lock;
use crate::history::event;
use crate::lineup::Running;
use crate::plan::Plan;
use crate::policy_request::read_author;
use crate::rollout::{BY_FILE, unix_ms};
use windrose_history::Kind;

/// How many versions there are to go back through, the one in force included.
const KEPT: usize = 10;
const TOPIC: &str = "pushes";
/// What troubles with the files go under, as those with policies do under a service's name.
const SUBJECT: &str = "";

fn blob(file: Digest) -> String {
    format!("file-{file}")
}

fn manifests(list: &[Pushed]) -> Vec<Digest> {
    list.iter().map(|it| it.manifest).collect()
}

impl Fleet {
    pub(crate) async fn missing_files(
        self: &Arc<Self>,
        manifest: Manifest,
    ) -> Result<Vec<String>, Refusal> {
        let missing = self.blocking(|fleet| {
            Ok(manifest
                .files
                .into_iter()
                .filter(|it| fleet.shelf.read(it.1).is_err())
                .map(|it| it.0)
                .collect())
        });
        Ok(missing.await?)
    }

    pub(crate) async fn take_file(self: &Arc<Self>, bytes: Bytes) -> Result<Done, Refusal> {
        Ok(Done::new(self.blocking(move |fleet| fleet.shelf.put(&bytes)).await?.to_string()))
    }

    pub(crate) async fn push(
        self: &Arc<Self>,
        Push { manifest, rollback, by }: Push,
    ) -> Result<Done, Refusal> {
        let here = format!(" on {}", self.broker.node);
        let by = read_author(by.as_deref())? + &here;
        self.catch_up().await?;
        let (sequence, before) = lock(&self.ledger.entries).pushes.clone();
        let mut after = Pushes { stamp: before.stamp.next(), list: before.list.clone() };
        let mut dropped = Vec::new();
        let message = match (manifest, rollback) {
            (Some(manifest), false) => {
                let count = manifest.files.len();
                if let Some(name) = self.missing_files(manifest.clone()).await?.first() {
                    return Err(Refusal::Invalid(format!(
                        "{name} has not been sent, or has changed meanwhile; push again"
                    )));
                }
                let manifest = self.blocking(|fleet| fleet.shelf.put_manifest(manifest)).await?;
                self.vet(manifest).await?;
                // What this node has served so far is the version to go back to from the first push.
                let own = lock(&self.membership).own_files.filter(|_| before.list.is_empty());
                after.list.extend(own.map(|manifest| Pushed {
                    number: 0,
                    manifest,
                    by: BY_FILE.into(),
                    unix_ms: self.control.epoch_ms,
                }));
                after.list.push(Pushed {
                    number: after.stamp.generation,
                    manifest,
                    by,
                    unix_ms: unix_ms(),
                });
                for manifest in manifests(&after.list[before.list.len()..]) {
                    self.send_files(manifest).await.map_err(Failure::Unsent)?;
                }
                dropped.extend(after.list.drain(..after.list.len().saturating_sub(KEPT)));
                format!("push {} is in force, with {count} files", after.stamp.generation)
            }
            (None, true) => {
                dropped.extend(after.list.pop());
                let earlier = after.list.last().ok_or_else(|| {
                    Refusal::NotFound(
                        "there is no earlier version; push the files that you want".into(),
                    )
                })?;
                // If the brokers have lost it, this node may still have it.
                drop(self.send_files(earlier.manifest).await);
                match earlier.number {
                    0 => "the files from before the first push are in force again".into(),
                    number => format!("push {number} is in force again"),
                }
            }
            _ => {
                return Err(Refusal::Invalid("give a manifest, or else ask for a rollback".into()));
            }
        };
        let manifest = after.list[after.list.len() - 1].manifest;
        let mut warnings = match self.need_all(Ask::Vet { manifest }).await {
            Ok(warnings) => warnings,
            Err(refusal) => {
                self.remove_files(manifests(&after.list), manifests(&before.list)).await;
                return Err(refusal);
            }
        };
        if let Some(Pushed { number, by, .. }) =
            before.list.last().filter(|it| !rollback && it.number > 0 && !it.by.ends_with(&here))
        {
            warnings.push(format!("this replaces push {number}, made by {by}; if these files lack its changes, run `windrose push --rollback`"));
        }
        let sequence = self.keep_state(TOPIC, &after, sequence).await?;
        lock(&self.ledger.entries).take_pushes_early(sequence, after.clone());
        self.remember(Change::Pushes);
        let done =
            self.see_through(after.stamp.generation, SUBJECT, Done { message, warnings }).await;
        self.remove_files(manifests(&dropped), manifests(&after.list)).await;
        Ok(done)
    }

    /// Does all that serving these files would, short of it. Returns the warnings.
    pub(super) async fn vet(self: &Arc<Self>, manifest: Digest) -> Result<Vec<String>, Refusal> {
        self.fetch_files(manifest).await?;
        let _turn = self.control.slow_change.lock().await;
        let (current, (config, mut problems)) =
            (self.control.current().await?, self.control.read(Some(manifest)).await?);
        let vetted = self.control.blocking(move |control| {
            let running = Running {
                deployment: Some(&current.deployment),
                rollouts: &mut (*current.rollouts).clone(),
                store: &control.store,
            };
            match Plan::prepare(config, &control.modules, Some(running), &mut problems) {
                Some(_) => Ok(problems.to_string().lines().map(String::from).collect()),
                None => Err(Refusal::Files(problems)),
            }
        });
        vetted.await?
    }

    /// Returns whether there is nothing left to do.
    pub(super) async fn follow_pushes(self: &Arc<Self>) -> bool {
        let ((sequence, theirs), ours) =
            (lock(&self.ledger.entries).pushes.clone(), lock(&self.membership).pushes.clone());
        if theirs.stamp == ours.stamp {
            return true;
        }
        if !theirs.stamp.replaces(ours.stamp) {
            // The brokers have lost their data. This node may have only some of the earlier versions.
            let mut is_sent = false;
            for manifest in manifests(&ours.list) {
                is_sent = self.send_files(manifest).await.is_ok();
            }
            return is_sent
                && self.broker.keep(Stream::State, TOPIC, &ours, Some(sequence)).await.is_ok();
        }
        let (id, mut since) = (theirs.stamp.id, None);
        let Some(Pushed { number, manifest, by, .. }) =
            theirs.list.last().cloned().filter(|_| self.ledger.is_due(SUBJECT, id))
        else {
            return false;
        };
        let switched = async {
            self.fetch_files(manifest).await?;
            let _turn = self.control.slow_change.lock().await;
            since = Some(Instant::now());
            self.control.switch(Some(manifest)).await?;
            {
                let mut membership = lock(&self.membership);
                if std::mem::take(&mut membership.is_local) {
                    membership.policies.clear();
                }
                membership.pushes = theirs;
            }
            let message = format!("push {number} is in force");
            tracing::info!("{message} on this node");
            self.control.note_echo(event(Kind::Push, &message, &by), &message, false);
            self.save_membership().await;
            self.note_fingerprint(manifest).await;
            Ok::<_, Refusal>(())
        };
        let failure = switched.await.err().map(|cause| {
            format!(
                "push {number}: {}",
                cause
                    .to_string()
                    .lines()
                    .find(|it| !it.contains(": warning: "))
                    .unwrap_or_default()
            )
        });
        let is_done = failure.is_none();
        self.ledger.note(SUBJECT, id, since.map(|it| it.elapsed()).unwrap_or_default(), failure);
        is_done
    }

    /// Says that the node's own files are in force. It keeps a copy, since they may be edited before a push.
    pub(crate) async fn note_own_files(self: &Arc<Self>) {
        let copied = self.blocking(|fleet| {
            let manifest = Parcel::gather(&fleet.control.config_path)?
                .manifest_with(|bytes| fleet.shelf.put(bytes))?;
            fleet.shelf.put_manifest(manifest)
        });
        let own_files = copied.await.ok();
        let was_pushed = {
            let mut membership = lock(&self.membership);
            let was_pushed = membership.in_force().is_some();
            (membership.own_files, membership.fingerprint) = (own_files, "none".into());
            membership.is_local |= was_pushed;
            was_pushed
        };
        if was_pushed {
            self.save_membership().await;
        }
        if let Some(manifest) = own_files {
            self.note_fingerprint(manifest).await;
        }
    }

    /// Also clears the shelf of what is no longer needed.
    pub(super) async fn note_fingerprint(self: &Arc<Self>, manifest: Digest) {
        let noted = self.blocking(move |fleet| {
            let kept = [manifests(&lock(&fleet.membership).pushes.list), vec![manifest]].concat();
            fleet.shelf.keep_only(&kept);
            fleet.shelf.fingerprint(manifest)
        });
        let fingerprint = noted.await.unwrap_or("unknown".into());
        lock(&self.membership).fingerprint = fingerprint;
        lock(&self.roster).beat_soon();
    }

    async fn send_files(self: &Arc<Self>, manifest: Digest) -> Result<()> {
        for digest in self.blocking(move |fleet| Ok(fleet.shelf.contents(&[manifest]))).await? {
            self.broker
                .put(&blob(digest), self.blocking(move |fleet| fleet.shelf.read(digest)))
                .await?;
        }
        Ok(())
    }

    async fn fetch_files(self: &Arc<Self>, manifest: Digest) -> Result<()> {
        self.fetch_file(manifest).await?;
        for digest in
            self.blocking(move |fleet| fleet.shelf.manifest(manifest)).await?.files.into_values()
        {
            self.fetch_file(digest).await?;
        }
        Ok(())
    }

    async fn fetch_file(self: &Arc<Self>, digest: Digest) -> Result<()> {
        if self.blocking(move |fleet| fleet.shelf.read(digest)).await.is_err() {
            let bytes = self.broker.get(&blob(digest), FILE_BYTES).await?;
            let is_sound = self.blocking(move |fleet| fleet.shelf.put(&bytes)).await? == digest;
            if !is_sound {
                self.broker.remove(&blob(digest)).await;
            }
            ensure!(is_sound, "file {digest:.12} in JetStream does not have that hash; push again");
        }
        Ok(())
    }

    /// Removes from the brokers what only the `dropped` versions have.
    async fn remove_files(self: &Arc<Self>, dropped: Vec<Digest>, kept: Vec<Digest>) -> Option<()> {
        for &manifest in dropped.first().and(Some(&kept))? {
            self.fetch_file(manifest).await.ok()?;
        }
        for digest in self
            .blocking(move |fleet| {
                Ok(&fleet.shelf.contents(&dropped) - &fleet.shelf.contents(&kept))
            })
            .await
            .ok()?
        {
            self.broker.remove(&blob(digest)).await;
        }
        Some(())
    }
}
