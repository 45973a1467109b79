//! Keeps each service's rollouts the same on all nodes. The stream has one entry for each, which is replaced
//! only by a node that has seen the one before.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use windrose_nats::Failure;
use windrose_policy::{Digest, Module, limits::MODULE_BYTES};
use windrose_steer::Policies;

use super::Fleet;
use super::membership::Agreed;
use super::reminders::Change;
use super::wire::{PolicyEntry, Stamp};
use crate::Refusal;
use crate::control::{Current, lock};
use crate::rollout::{Roles, Rollout, Rollouts};

/// An entry, with the one that it is to replace and that one's sequence number.
pub(crate) struct Proposal {
    pub(super) entry: PolicyEntry,
    replaces: Option<(u64, Arc<PolicyEntry>)>,
}

impl PolicyEntry {
    fn modules(&self) -> HashSet<Digest> {
        self.roles.values().flat_map(Rollout::modules).collect()
    }
}

fn digest(roles: Option<&Roles>) -> Digest {
    Digest::of(&rmp_serde::to_vec(&roles).unwrap_or_default())
}

fn blob(module: Digest) -> String {
    format!("module-{module}")
}

impl Fleet {
    /// The caller holds `slow_change`, and has made `rollouts` from those in force.
    pub(crate) fn proposal(&self, service: &str, rollouts: &Rollouts) -> Result<Proposal, Refusal> {
        let replaces = lock(&self.ledger.entries).policies.get(service).cloned();
        let (stamp, pushes) = {
            let membership = lock(&self.membership);
            (membership.stamp(service), membership.pushes.stamp.generation)
        };
        if replaces.as_ref().is_some_and(|(_, it)| it.stamp.replaces(stamp)) {
            return Err(match self.ledger.trouble(Some(service)) {
                Some(cause) => Refusal::Invalid(format!(
                    "this node is behind the fleet, so make the change on another: {cause}"
                )),
                None => Failure::Overtaken.into(),
            });
        }
        let roles = rollouts.0.get(service).cloned().unwrap_or_default();
        Ok(Proposal {
            entry: PolicyEntry { service: service.into(), stamp: stamp.next(), pushes, roles },
            replaces,
        })
    }

    pub(super) async fn send_modules(
        self: &Arc<Self>,
        Proposal { entry, replaces }: &Proposal,
    ) -> Result<()> {
        let sent = replaces.as_ref().map(|(_, it)| it.modules()).unwrap_or_default();
        let needed: HashSet<_> = entry.roles.values().flat_map(Rollout::needs).collect();
        for digest in
            entry.modules().into_iter().filter(|it| !sent.contains(it) || needed.contains(it))
        {
            let read = self.blocking(move |fleet| match fleet.control.modules.find(digest) {
                Some(module) => Ok(module.wasm().into()),
                None => fleet.control.store.read_module(digest).map_err(anyhow::Error::msg),
            });
            let result = self.broker.put(&blob(digest), read).await;
            // The others are only for going back to.
            if needed.contains(&digest) {
                result?;
            }
        }
        Ok(())
    }

    /// Returns its sequence number.
    pub(super) async fn commit(
        &self,
        Proposal { entry, replaces }: &Proposal,
    ) -> Result<u64, Failure> {
        let topic = format!("policy.{:.32}", Digest::of(entry.service.as_bytes()));
        let sequence =
            self.keep_state(&topic, entry, replaces.as_ref().map_or(0, |it| it.0)).await?;
        lock(&self.ledger.entries).take_early(sequence, entry.clone());
        self.remember(Change::Policy(entry.service.clone()));
        let mut dropped =
            replaces.as_ref().map(|(_, it)| &it.modules() - &entry.modules()).unwrap_or_default();
        if !dropped.is_empty() {
            let others = lock(&self.ledger.entries)
                .policies
                .values()
                .filter(|it| it.1.service != entry.service)
                .flat_map(|it| it.1.modules())
                .collect();
            dropped = &dropped - &others;
        }
        for digest in dropped {
            self.broker.remove(&blob(digest)).await;
        }
        Ok(sequence)
    }

    /// Compiles a module that this node lacks. It stays compiled for as long as it is held.
    pub(super) async fn fetch_module(
        self: &Arc<Self>,
        digest: Digest,
    ) -> Result<Option<Arc<Module>>> {
        let compiled = self.control.modules.find(digest);
        if compiled.is_some()
            || self
                .blocking(move |fleet| Ok(fleet.control.store.read_module(digest).is_ok()))
                .await?
        {
            return Ok(compiled);
        }
        let wasm = self.download_module(digest).await?;
        self.blocking(move |fleet| {
            fleet
                .control
                .modules
                .get(&wasm)
                .map(Some)
                .map_err(|cause| anyhow!("module {digest:.12} is refused: {cause}"))
        })
        .await
    }

    async fn download_module(&self, digest: Digest) -> Result<Vec<u8>> {
        let wasm = self.broker.get(&blob(digest), MODULE_BYTES).await?;
        if Digest::of(&wasm) != digest {
            // The next load of it then stores a sound one.
            self.broker.remove(&blob(digest)).await;
        }
        ensure!(
            Digest::of(&wasm) == digest,
            "module {digest:.12} in JetStream does not have that hash; load it again"
        );
        Ok(wasm)
    }

    /// Puts an entry in `rollouts` if this node can run it. There are no policies if it lacks the service.
    pub(super) fn bind_entry(
        &self,
        current: &Current,
        entry: &PolicyEntry,
        rollouts: &mut Rollouts,
    ) -> Result<Option<(Policies, Vec<String>)>> {
        let (mut roles, watched) = (entry.roles.clone(), current.service(&entry.service).ok());
        watched.iter().for_each(|it| {
            roles.iter_mut().for_each(|(&role, rollout)| rollout.rebase(&it.file[role as usize]))
        });
        let own = Rollouts([(entry.service.clone(), roles)].into());
        let bound = watched.map(|it| self.control.bind(&current.deployment, it, &own)).transpose();
        let bound = bound.map_err(|unfit| anyhow!(unfit.message))?;
        rollouts.0.extend(own.0);
        Ok(bound)
    }

    /// Returns whether there is nothing left to do.
    pub(super) async fn follow_policies(self: &Arc<Self>) -> bool {
        let (mut newer, mut is_done) = (Vec::new(), true);
        let entries: Vec<_> =
            lock(&self.ledger.entries).policies.values().map(|it| Arc::clone(&it.1)).collect();
        let membership = lock(&self.membership).clone();
        for entry in
            entries.into_iter().filter(|it| it.stamp.replaces(membership.stamp(&it.service)))
        {
            is_done = false;
            let fail = |cause: &dyn std::fmt::Display| {
                self.ledger.note(
                    &entry.service,
                    entry.stamp.id,
                    Duration::ZERO,
                    Some(format!("{}: {cause}", entry.service)),
                )
            };
            if entry.pushes > membership.pushes.stamp.generation {
                fail(&"its policies are for a push that this node does not serve yet");
            } else if self.ledger.is_due(&entry.service, entry.stamp.id) {
                match self.fetch_all(&entry).await {
                    Ok(modules) => newer.push((entry, modules)),
                    Err(cause) => fail(&cause),
                }
            }
        }
        if !newer.is_empty() {
            drop(self.adopt(newer).await);
        }
        self.offer_policies().await && is_done
    }

    /// Also stores the modules of earlier versions, so that a rollback can begin on this node.
    async fn fetch_all(self: &Arc<Self>, entry: &PolicyEntry) -> Result<Vec<Arc<Module>>> {
        let mut modules = Vec::new();
        for digest in Vec::from_iter(entry.roles.values().flat_map(Rollout::needs)) {
            modules.extend(self.fetch_module(digest).await?);
        }
        let is_missing = |&digest: &Digest| {
            !self.control.store.has_module(digest) && self.control.modules.find(digest).is_none()
        };
        for digest in Vec::from_iter(entry.modules().into_iter().filter(is_missing)) {
            if let Ok(wasm) = self.download_module(digest).await {
                drop(
                    self.blocking(move |fleet| fleet.control.store.write_wasm(digest, &wasm)).await,
                );
            }
        }
        Ok(modules)
    }

    async fn adopt(
        self: &Arc<Self>,
        newer: Vec<(Arc<PolicyEntry>, Vec<Arc<Module>>)>,
    ) -> Result<(), Refusal> {
        let control = &self.control;
        let (_turn, before) = (control.slow_change.lock().await, control.current().await?);
        let prepared = self.blocking(move |fleet| {
            let (mut rollouts, mut adopted) = ((*before.rollouts).clone(), Vec::new());
            for (entry, _) in &newer {
                let (since, bound) =
                    (Instant::now(), fleet.bind_entry(&before, entry, &mut rollouts));
                fleet.ledger.note(
                    &entry.service,
                    entry.stamp.id,
                    since.elapsed(),
                    bound.as_ref().err().map(ToString::to_string),
                );
                adopted.extend(bound.map(|it| (entry.service.clone(), entry.stamp, it)));
            }
            // The fleet's word holds even on a full disk.
            let is_stored = fleet.control.store_rollouts(&rollouts, &before.rollouts).is_ok();
            lock(&fleet.membership).is_ahead |= !is_stored;
            Ok((rollouts, adopted))
        });
        let (rollouts, adopted) = prepared.await?;

        let mut guard = control.current.lock().await;
        let current = guard.as_mut().ok_or(Refusal::Starting)?;
        for (service, stamp, bound) in adopted {
            if let (Ok(watched), Some((policies, _))) = (current.service(&service), bound) {
                tracing::info!(
                    "{service} has the fleet's policies, of generation {}",
                    stamp.generation
                );
                self.put_in_force(current, watched, policies);
            }
            self.leases.end(&service);
            self.agree(service, stamp, &rollouts);
        }
        control.note_rollouts(&current.rollouts, &rollouts, true);
        current.rollouts = Arc::new(rollouts);
        drop(guard);
        self.save_membership().await;
        Ok(())
    }

    fn agree(&self, service: String, stamp: Stamp, rollouts: &Rollouts) {
        let digest = digest(rollouts.0.get(&service));
        lock(&self.membership).policies.insert(service, Agreed { stamp, digest });
    }

    /// Tells the fleet of what has happened here: a trial that has failed, a file that was edited, or an entry
    /// that the brokers have lost. If another node has been quicker, its entry wins.
    async fn offer_policies(self: &Arc<Self>) -> bool {
        let Ok(Current { rollouts, .. }) = self.control.current().await else { return false };
        if lock(&self.membership).is_local {
            return true;
        }
        let (mut is_done, mut has_offered) = (true, false);
        for (service, roles) in &rollouts.0 {
            let agreed = lock(&self.membership).policies.get(service).copied();
            let Ok(mut proposal) = self.proposal(service, &rollouts) else { continue };
            match agreed.filter(|it| it.digest == digest(Some(roles))) {
                Some(agreed)
                    if proposal.replaces.as_ref().is_some_and(|it| it.1.stamp == agreed.stamp) =>
                {
                    continue;
                }
                Some(agreed) => proposal.entry.stamp = agreed.stamp,
                None => {}
            }
            is_done = false;
            if self.cut_off().is_none()
                && self.send_modules(&proposal).await.is_ok()
                && self.commit(&proposal).await.is_ok()
            {
                self.agree(service.clone(), proposal.entry.stamp, &rollouts);
                has_offered = true;
            }
        }
        if has_offered {
            let _turn = self.control.slow_change.lock().await;
            self.save_membership().await;
        }
        is_done
    }
}
