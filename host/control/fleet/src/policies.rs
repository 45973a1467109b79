//! Takes a change of policies to the fleet: to all nodes once all have accepted it, or to one after
//! the other. It also moves modules to and from the brokers.
//!
//! The state stream has one entry for each service, which only a node that has seen it can replace.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use windrose_api::{ControlError, Done};
use windrose_nats::PublishError;
use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_policy::{Digest, Module};
use windrose_state::{ServiceRollouts, files};
use windrose_supervisor::blocking;

use crate::fleet::{Fleet, control_error, unsent_error};
use crate::ledger::Sequenced;
use crate::peers::add_new_warnings;
use crate::queues::Change;
use crate::wire::{PolicyEntry, Request};

/// The limit on the soak times of all nodes together. The command waits for ten minutes.
pub(crate) const MAX_TOTAL_SOAK: Duration = Duration::from_secs(540);
/// What each node may take besides its soak time.
const SOAK_OVERHEAD: Duration = Duration::from_secs(5);

/// A policy entry that is not in the state stream yet.
pub(crate) struct Proposal {
    pub entry: PolicyEntry,
    pub replaces: Option<Sequenced<Arc<PolicyEntry>>>,
}

impl Proposal {
    fn replaced_modules(&self) -> HashSet<Digest> {
        self.replaces.as_ref().map(|old| old.value.modules()).unwrap_or_default()
    }
}

fn object_name(module: Digest) -> String {
    format!("module-{module}")
}

impl Fleet {
    /// Makes the next entry of a service, from rollouts that follow from those in force. It fails
    /// if this node has not adopted the fleet's latest.
    pub(crate) fn propose(
        &self,
        service: &str,
        rollouts: ServiceRollouts,
    ) -> Result<Proposal, ControlError> {
        let replaces = self.ledger.entries().policies.get(service).cloned();
        let membership = self.membership.lock();
        let stamp = membership.stamp(service);
        let push_generation = membership.pushes.stamp.generation;
        drop(membership);

        if replaces.as_ref().is_some_and(|theirs| theirs.value.stamp.replaces(stamp)) {
            return Err(match self.ledger.error(service) {
                Some(error) => ControlError::Invalid(format!(
                    "this node is behind the fleet, so make the change on another: {error}"
                )),
                None => control_error(PublishError::Conflict),
            });
        }
        let entry =
            PolicyEntry { service: service.into(), stamp: stamp.next(), push_generation, rollouts };
        Ok(Proposal { entry, replaces })
    }

    /// Puts an operator's change in force on every node, or on none. With `soak`, each node in turn
    /// first runs it for that long.
    pub(crate) async fn roll_out(
        &self,
        proposal: Proposal,
        soak: Option<Duration>,
        mut done: Done,
    ) -> Result<Done, ControlError> {
        let entry = &proposal.entry;
        let nodes = self.peers.live_nodes();
        if soak.is_some_and(|soak| soak * nodes.len() as u32 > MAX_TOTAL_SOAK) {
            return Err(ControlError::Invalid(format!(
                "with {} nodes that would take over nine minutes; lower --soak",
                nodes.len()
            )));
        }

        self.upload_modules(&proposal).await.map_err(unsent_error)?;
        let dry_run = Request::TryPolicies { entry: Box::new(entry.clone()), soak: None };
        let warnings = self.peers.require_all(dry_run).await?;
        add_new_warnings(&mut done.warnings, warnings);

        if let Some(soak) = soak {
            self.soak_on_each(&nodes, entry, soak).await?;
        }
        if let Err(failure) = self.commit_policies(&proposal).await {
            if soak.is_some() {
                self.restore_on_each(&nodes, entry).await;
            }
            return Err(control_error(failure));
        }
        Ok(self.peers.await_adoption(&entry.service, entry.stamp.generation, done).await)
    }

    /// Stores an entry in the state stream, and removes the modules that no entry names any more.
    pub(crate) async fn commit_policies(&self, proposal: &Proposal) -> Result<(), PublishError> {
        let Proposal { entry, replaces } = proposal;
        let topic = format!("policy.{:.32}", Digest::of(entry.service.as_bytes()));
        let expected = replaces.as_ref().map_or(0, |old| old.sequence);
        let sequence = self.compare_and_swap(&topic, expected, entry).await?;
        self.ledger.entries().set_policy_if_newer(sequence, entry.clone());
        self.queues.recent_changes.lock().add(Change::Policy(entry.service.clone()));

        for digest in self.modules_left_unused_by(proposal) {
            self.broker.remove_blob(&object_name(digest)).await;
        }
        Ok(())
    }

    /// Copies to the brokers those modules of an entry that they may lack.
    pub(crate) async fn upload_modules(&self, proposal: &Proposal) -> Result<()> {
        let uploaded = proposal.replaced_modules();
        let running = proposal.entry.running_modules();
        for digest in proposal.entry.modules() {
            let name = object_name(digest);
            if running.contains(&digest) {
                self.broker.put_blob(&name, self.read_module(digest)).await?;
            } else if !uploaded.contains(&digest) {
                // It is only needed for a rollback.
                let _ = self.broker.put_blob(&name, self.read_module(digest)).await;
            }
        }
        Ok(())
    }

    /// Downloads and compiles the modules that an entry runs and this node lacks. They stay
    /// compiled for as long as the result is held.
    pub(crate) async fn fetch_running_modules(
        &self,
        entry: &PolicyEntry,
    ) -> Result<Vec<Arc<Module>>> {
        let mut modules = Vec::new();
        for digest in entry.running_modules() {
            let module = self.fetch_module(digest).await?;
            modules.extend(module);
        }
        Ok(modules)
    }

    /// Stores the modules of an entry's earlier versions, so that a rollback can begin on this
    /// node.
    pub(crate) async fn fetch_earlier_modules(&self, entry: &PolicyEntry) {
        for digest in entry.modules() {
            if self.state_dir.has_module(digest) || self.modules.find(digest).is_some() {
                continue;
            }
            if let Ok(wasm) = self.download_module(digest).await {
                let path = self.state_dir.module_path(digest);
                let _ = blocking(move || files::write(&path, &wasm)).await;
            }
        }
    }

    async fn soak_on_each(
        &self,
        nodes: &[String],
        entry: &PolicyEntry,
        soak: Duration,
    ) -> Result<(), ControlError> {
        for (index, node) in nodes.iter().enumerate() {
            // If this node dies, the others go back by themselves when their leases end.
            let lease = (soak + SOAK_OVERHEAD) * (nodes.len() - index + 1) as u32;
            let times = (soak.as_millis() as u64, lease.as_millis() as u64);
            let request =
                Request::TryPolicies { entry: Box::new(entry.clone()), soak: Some(times) };

            if let Err(error) = self.peers.ask(node, &request, soak).await {
                let message = format!(
                    "the rollout has stopped at node {node}, number {} of {}, and every node keeps \
                     what it had: {error}",
                    index + 1,
                    nodes.len()
                );
                tracing::warn!("{message}");
                self.restore_on_each(&nodes[..=index], entry).await;
                return Err(ControlError::Invalid(message));
            }
        }
        Ok(())
    }

    async fn restore_on_each(&self, nodes: &[String], entry: &PolicyEntry) {
        let request = Request::RestorePolicies { service: entry.service.clone() };
        self.peers.ask_each(nodes, request).await;
    }

    fn modules_left_unused_by(&self, proposal: &Proposal) -> HashSet<Digest> {
        let mut unused = &proposal.replaced_modules() - &proposal.entry.modules();
        for (service, other) in &self.ledger.entries().policies {
            if !unused.is_empty() && *service != proposal.entry.service {
                unused = &unused - &other.value.modules();
            }
        }
        unused
    }

    async fn read_module(&self, digest: Digest) -> Result<Vec<u8>> {
        if let Some(module) = self.modules.find(digest) {
            return Ok(module.wasm().into());
        }
        let state_dir = Arc::clone(&self.state_dir);
        blocking(move || state_dir.read_module(digest)).await.map_err(anyhow::Error::msg)
    }

    /// Returns none for a module that is on disk, and not compiled.
    async fn fetch_module(&self, digest: Digest) -> Result<Option<Arc<Module>>> {
        let compiled = self.modules.find(digest);
        if compiled.is_some() || self.read_module(digest).await.is_ok() {
            return Ok(compiled);
        }

        let wasm = self.download_module(digest).await?;
        let modules = Arc::clone(&self.modules);
        let compiled = blocking(move || modules.compile(&wasm)).await;
        compiled.map(Some).map_err(|error| anyhow!("module {digest:.12} is refused: {error}"))
    }

    async fn download_module(&self, digest: Digest) -> Result<Vec<u8>> {
        let wasm = self.broker.get_blob(&object_name(digest), MAX_MODULE_BYTES).await?;
        let is_intact = Digest::of(&wasm) == digest;
        if !is_intact {
            // The next load of it then stores an intact one.
            self.broker.remove_blob(&object_name(digest)).await;
        }
        ensure!(
            is_intact,
            "module {digest:.12} in JetStream does not have that hash; load it again"
        );
        Ok(wasm)
    }
}
