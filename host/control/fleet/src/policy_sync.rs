//! Keeps each service's rollouts the same on all nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_policy::Digest;
use windrose_publisher::Deployment;
use windrose_rollouts::{Compilation, RolloutManager};
use windrose_state::{ChangeGuard, ChangeLock, Rollout, Rollouts, ServiceRollouts};
use windrose_steer::Policies;
use windrose_supervisor::{Heartbeat, blocking};

use crate::fleet::Fleet;
use crate::membership::AdoptedEntry;
use crate::policies::Proposal;
use crate::policy_conflicts::merge_policies;
use crate::soak::SoakRunner;
use crate::wire::PolicyEntry;

const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// An entry whose modules take longer to compile is adopted with stand-ins, so that it holds up
/// neither other entries nor a start.
const COMPILER_WAIT: Duration = Duration::from_secs(1);

/// Adopts the fleet's policy entries, and offers the fleet this node's own changes.
pub(crate) struct PolicySync {
    pub fleet: Arc<Fleet>,
    pub change_lock: ChangeLock,
    pub rollouts: Arc<RolloutManager>,
    pub soaks: Arc<SoakRunner>,
}

/// An entry whose modules this node has.
struct FetchedEntry {
    entry: Arc<PolicyEntry>,
    /// Keeps those that were downloaded compiled until they are bound and stored.
    _modules: Vec<Arc<Compilation>>,
}

/// An entry that this node can run.
struct BoundEntry {
    entry: Arc<PolicyEntry>,
    /// None if this node lacks the service.
    policies: Option<Policies>,
}

impl PolicySync {
    /// Adopts and offers entries, and returns whether there is nothing left to do.
    pub async fn follow(self: &Arc<Self>) -> bool {
        let is_merged = self.merge_conflicts().await;
        let newer = self.newer_entries();
        let is_current = is_merged && newer.is_empty();

        let mut fetched = Vec::new();
        for entry in newer {
            if let Some(ready) = self.fetch(entry).await {
                fetched.push(ready);
            }
        }
        if !fetched.is_empty() {
            self.adopt(fetched).await;
        }
        self.offer_own_changes().await && is_current
    }

    /// Has the node adopt again the entries that it has lost from its disk, or cannot run.
    pub fn forget_lost_entries(&self) {
        let rollouts = self.rollouts.rollouts();
        let is_intact = |roles: &ServiceRollouts| !roles.values().any(Rollout::is_suspended);
        let mut membership = self.fleet.membership.lock();
        membership.policies.retain(|service, _| rollouts.0.get(service).is_some_and(is_intact));
    }

    /// Writes the membership, after any rollouts that could not be written before. If this fails it
    /// is tried again later, and a restart meanwhile adopts the same changes again.
    pub async fn save(&self, _guard: &ChangeGuard) {
        let has_unsaved_rollouts = self.fleet.membership.lock().has_unsaved_rollouts;
        if has_unsaved_rollouts {
            let manager = Arc::clone(&self.rollouts);
            let rollouts = manager.rollouts();
            if let Err(error) = blocking(move || manager.store(&rollouts, &rollouts)).await {
                if !std::mem::replace(&mut self.fleet.membership.lock().is_unsaved, true) {
                    let error = format!("{error:#}");
                    tracing::error!(%error, "cannot save the fleet's policies");
                }
                return;
            }
            self.fleet.membership.lock().has_unsaved_rollouts = false;
        }
        self.fleet.save_membership().await;
    }

    /// Writes what could not be written before, once the disk allows it.
    pub async fn retry_saving(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.sleep(SAVE_RETRY_INTERVAL).await;
            let is_unsaved = self.fleet.membership.lock().is_unsaved;
            if is_unsaved {
                let guard = heartbeat.wait(self.change_lock.acquire()).await;
                heartbeat.wait(self.save(&guard)).await;
            }
        }
    }

    /// Replaces each of the stream's entries that conflicts with this node's by their merge, and
    /// returns whether none is left.
    async fn merge_conflicts(&self) -> bool {
        let fleet = &self.fleet;
        let stored = Vec::from_iter(fleet.ledger.entries().policies.values().cloned());
        let mut is_merged = true;
        for stored in stored {
            let Some(entry) = self.merged_with(&stored.value) else { continue };
            let proposal = Proposal { entry, replaces: Some(stored), has_diverged: true };
            // A module that cannot be stored now is stored when a node fails to fetch it.
            let _ = fleet.upload_modules(&proposal, &mut Vec::new()).await;
            is_merged &= fleet.commit_policies(&proposal).await.is_ok();
        }
        is_merged
    }

    /// Returns the merge of a stored entry with this node's, if the two conflict.
    fn merged_with(&self, stored: &PolicyEntry) -> Option<PolicyEntry> {
        let rollouts = self.rollouts.rollouts();
        let membership = self.fleet.membership.lock();
        let adopted = membership.policies.get(&stored.service)?;
        let ours = rollouts.0.get(&stored.service).filter(|_| !membership.has_other_files())?;
        merge_policies(adopted.ancestry(), ours, stored)
    }

    fn newer_entries(&self) -> Vec<Arc<PolicyEntry>> {
        let mut entries = Vec::new();
        for stored in self.fleet.ledger.entries().policies.values() {
            entries.push(Arc::clone(&stored.value));
        }
        let membership = self.fleet.membership.lock();
        entries.retain(|entry| entry.stamp.replaces(membership.stamp(&entry.service)));
        drop(membership);
        entries.retain(|entry| self.merged_with(entry).is_none());
        entries
    }

    /// Gets an entry's modules. It returns none if the entry cannot be adopted now.
    async fn fetch(&self, entry: Arc<PolicyEntry>) -> Option<FetchedEntry> {
        let fleet = &self.fleet;
        let fail = |error: &str| {
            let error = format!("{}: {error}", entry.service);
            fleet.ledger.record_failure(&entry.service, entry.stamp.id, Duration::ZERO, error);
        };

        let push_generation = fleet.membership.lock().pushes.stamp.generation;
        if entry.push_generation > push_generation {
            fail("its policies are for a push that this node does not serve yet");
            return None;
        }
        if !fleet.ledger.is_due(&entry.service, entry.stamp.id) {
            return None;
        }

        let modules =
            fleet.fetch_running_modules(&entry, Some(Instant::now() + COMPILER_WAIT)).await;
        let modules = modules.map_err(|error| fail(&error.to_string())).ok()?;
        fleet.fetch_earlier_modules(&entry).await;
        Some(FetchedEntry { entry, _modules: modules })
    }

    async fn adopt(self: &Arc<Self>, fetched: Vec<FetchedEntry>) {
        let guard = self.change_lock.acquire().await;
        let Ok(deployment) = self.fleet.publisher.deployment() else { return };

        let sync = Arc::clone(self);
        let bound_for = Arc::clone(&deployment);
        let (rollouts, bound) = blocking(move || sync.bind_and_store(&bound_for, &fetched)).await;

        let mut adopted = Vec::new();
        for BoundEntry { entry, policies } in bound {
            let name = &entry.service;
            if let Some((service, policies)) = deployment.service_named(name).zip(policies) {
                let generation = entry.stamp.generation;
                tracing::info!(service = %name, generation, "the fleet's policies are in force");
                self.rollouts.run_policies(service, policies);
            }
            if let Some(conflict) = &entry.conflict {
                tracing::error!(service = %name, ?conflict, "policy changes are in conflict");
            }
            self.soaks.end_lease(name);
            adopted.push((name.clone(), adopted_entry(&entry, rollouts.0.get(name))));
        }

        // Other nodes take the membership to mean that the rollouts are in force, so it comes last.
        self.rollouts.adopt(&guard, rollouts);
        self.fleet.membership.lock().policies.extend(adopted);
        self.save(&guard).await;
    }

    /// Returns the rollouts with those entries that this node can run. It blocks.
    fn bind_and_store(
        &self,
        deployment: &Deployment,
        fetched: &[FetchedEntry],
    ) -> (Rollouts, Vec<BoundEntry>) {
        let ledger = &self.fleet.ledger;
        let before = self.rollouts.rollouts();
        let mut after = Rollouts::clone(&before);
        let mut bound = Vec::new();

        for FetchedEntry { entry, .. } in fetched {
            let started = Instant::now();
            let mut roles = entry.rollouts.clone();
            let service = deployment.service_named(&entry.service);
            let result = service.map(|service| self.rollouts.bind_replicated(service, &mut roles));
            match result.transpose() {
                Ok(ready) => {
                    ledger.record_success(&entry.service);
                    after.0.insert(entry.service.clone(), roles);
                    let policies = ready.map(|ready| ready.policies);
                    bound.push(BoundEntry { entry: Arc::clone(entry), policies });
                }
                Err(error) => {
                    ledger.record_failure(&entry.service, entry.stamp.id, started.elapsed(), error);
                }
            }
        }

        // The fleet's entries are put in force even on a full disk.
        let is_stored = self.rollouts.store(&after, &before).is_ok();
        self.fleet.membership.lock().has_unsaved_rollouts |= !is_stored;
        (after, bound)
    }

    /// Tells the fleet what has happened here: a trial has failed, a file was edited, or the
    /// brokers have lost an entry. If another node has been quicker, its entry wins. It returns
    /// whether there was nothing to tell.
    async fn offer_own_changes(&self) -> bool {
        let fleet = &self.fleet;
        if fleet.membership.lock().has_other_files() {
            return true;
        }

        let rollouts = self.rollouts.rollouts();
        let mut is_done = true;
        let mut has_offered = false;
        for (service, roles) in &rollouts.0 {
            let Some(proposal) = self.proposal_for(service, roles) else { continue };
            is_done = false;
            if fleet.peers.cut_off().is_none()
                && fleet.upload_modules(&proposal, &mut Vec::new()).await.is_ok()
                && fleet.commit_policies(&proposal).await.is_ok()
            {
                let adopted = adopted_entry(&proposal.entry, Some(roles));
                fleet.membership.lock().policies.insert(service.clone(), adopted);
                has_offered = true;
            }
        }

        if has_offered {
            let guard = self.change_lock.acquire().await;
            self.save(&guard).await;
        }
        is_done
    }

    /// Returns the entry to offer, unless the stream has these rollouts or later ones.
    fn proposal_for(&self, service: &str, roles: &ServiceRollouts) -> Option<Proposal> {
        let adopted = self.fleet.membership.lock().policies.get(service).cloned();
        let mut proposal = self.fleet.propose(service, roles.clone()).ok()?;
        if proposal.replaces.as_ref().is_some_and(|old| self.merged_with(&old.value).is_some()) {
            return None;
        }

        if let Some(unchanged) = adopted.filter(|adopted| adopted.digest == digest(Some(roles))) {
            let stored = proposal.replaces.as_ref();
            if stored.is_some_and(|stored| stored.value.stamp == unchanged.stamp) {
                return None;
            }
            // The brokers have lost the entry, so it goes back under the stamp that it had.
            proposal.entry.stamp = unchanged.stamp;
            proposal.entry.ancestors = unchanged.ancestors;
        }
        Some(proposal)
    }
}

fn adopted_entry(entry: &PolicyEntry, rollouts: Option<&ServiceRollouts>) -> AdoptedEntry {
    AdoptedEntry {
        stamp: entry.stamp,
        digest: digest(rollouts),
        ancestors: entry.ancestors.clone(),
    }
}

fn digest(rollouts: Option<&ServiceRollouts>) -> Digest {
    Digest::of(&rmp_serde::to_vec(&rollouts).unwrap_or_default())
}
