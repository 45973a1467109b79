//! Takes a change of policies to the fleet: to all nodes once all have accepted it, or to one after
//! the other. It also moves modules to and from the brokers.
//!
//! The state stream has one entry for each service, which only a node that has seen it can replace.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use windrose_api::{ControlError, Done};
use windrose_nats::PublishError;
use windrose_policy::Digest;
use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_rollouts::Compilation;
use windrose_state::{ServiceRollouts, files};
use windrose_supervisor::blocking;

use crate::ancestry::{Ancestors, have_diverged};
use crate::fleet::{Fleet, control_error, unsent_error};
use crate::ledger::Sequenced;
use crate::peers::add_new_warnings;
use crate::queues::Change;
use crate::wire::{PolicyEntry, Reply, Request, module_blob};

/// The limit on the soak times of all nodes together. The command waits for ten minutes.
pub(crate) const MAX_TOTAL_SOAK: Duration = Duration::from_secs(540);
/// What each node may take besides its soak time.
const SOAK_OVERHEAD: Duration = Duration::from_secs(5);

/// A policy entry that is not in the state stream yet.
pub(crate) struct Proposal {
    pub entry: PolicyEntry,
    pub replaces: Option<Sequenced<Arc<PolicyEntry>>>,
    /// Whether the entry that it replaces is known not to be among its ancestors.
    pub has_diverged: bool,
}

impl Proposal {
    fn replaced_modules(&self) -> HashSet<Digest> {
        self.replaces.as_ref().map(|old| old.value.modules()).unwrap_or_default()
    }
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
        let adopted = membership.policies.get(service);
        let ancestors = adopted.map(|adopted| adopted.ancestors.clone()).unwrap_or_default();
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
        let has_diverged = replaces.as_ref().is_some_and(|theirs| {
            have_diverged((stamp, &ancestors), theirs.value.ancestry()) == Some(true)
        });
        let entry = PolicyEntry {
            service: service.into(),
            stamp: stamp.next(),
            push_generation,
            rollouts,
            ancestors: Ancestors::of_child(&[(stamp, &ancestors)]),
            conflict: None,
        };
        Ok(Proposal { entry, replaces, has_diverged })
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

        let mut uploaded = Vec::new();
        let tried = async {
            self.upload_modules(&proposal, &mut uploaded).await.map_err(unsent_error)?;
            let dry_run = Request::TryPolicies { entry: Box::new(entry.clone()), soak: None };
            let warnings = self.peers.require_all(dry_run).await?;
            if let Some(soak) = soak {
                self.soak_on_each(&nodes, entry, soak).await?;
            }
            Ok(warnings)
        };
        match tried.await {
            Ok(warnings) => add_new_warnings(&mut done.warnings, warnings),
            Err(error) => {
                self.remove_unused_modules(uploaded).await;
                return Err(error);
            }
        }

        if let Err(failure) = self.commit_policies(&proposal).await {
            let mut unrestored = None;
            if let Some(soak) = soak {
                unrestored = self.restore_on_each(&nodes, entry, lease(soak, nodes.len())).await;
            }
            if matches!(failure, PublishError::Unsent(_) | PublishError::Full(_)) {
                self.remove_unused_modules(uploaded).await;
            }
            return Err(match (unrestored, failure) {
                (None, failure) => control_error(failure),
                (Some(unrestored), failure @ PublishError::Unconfirmed(_)) => {
                    ControlError::CutOff(format!("{}; {unrestored}", control_error(failure)))
                }
                (Some(unrestored), failure) => ControlError::CutOff(format!(
                    "the rollout has been given up at its last step: {failure}; {unrestored}"
                )),
            });
        }
        Ok(self.peers.await_adoption(&entry.service, entry.stamp.generation, done).await)
    }

    /// Stores an entry in the state stream, and removes the modules that no entry names any more.
    pub(crate) async fn commit_policies(&self, proposal: &Proposal) -> Result<(), PublishError> {
        let Proposal { entry, replaces, .. } = proposal;
        let topic = format!("policy.{:.32}", Digest::of(entry.service.as_bytes()));
        let expected = replaces.as_ref().map_or(0, |old| old.sequence);
        let sequence = self.compare_and_swap(&topic, expected, entry).await?;
        self.ledger.entries().set_policy_if_newer(sequence, entry.clone());
        self.queues.recent_changes.lock().add(Change::Policy(entry.service.clone()));

        self.remove_unused_modules(&proposal.replaced_modules() - &entry.modules()).await;
        Ok(())
    }

    /// Copies to the brokers those modules of an entry that they may lack, and adds to `uploaded`
    /// those that they did.
    pub(crate) async fn upload_modules(
        &self,
        proposal: &Proposal,
        uploaded: &mut Vec<Digest>,
    ) -> Result<()> {
        let running = proposal.entry.running_modules();
        let for_rollbacks = &(&proposal.entry.modules() - &running) - &proposal.replaced_modules();
        for &digest in running.iter().chain(&for_rollbacks) {
            match self.broker.put_blob(&module_blob(digest), self.read_module(digest)).await {
                Ok(true) => uploaded.push(digest),
                Err(error) if running.contains(&digest) => return Err(error),
                Ok(false) | Err(_) => {}
            }
        }
        Ok(())
    }

    /// Downloads and compiles the modules that an entry runs and this node lacks. They stay
    /// compiled for as long as the result is held. With a `deadline`, some may still be compiling.
    pub(crate) async fn fetch_running_modules(
        &self,
        entry: &PolicyEntry,
        deadline: Option<Instant>,
    ) -> Result<Vec<Arc<Compilation>>> {
        let mut compilations = Vec::new();
        for digest in entry.running_modules() {
            let wasm = self.fetch_module(digest).await?;
            let modules = Arc::clone(&self.modules);
            let compilation = blocking(move || {
                let compilation = modules.begin_compiling(&wasm);
                match deadline {
                    Some(deadline) => compilation.wait_until(deadline),
                    None => drop(compilation.wait()),
                }
                compilation
            });
            let compilation = compilation.await;
            if let Some(Err(error)) = compilation.outcome() {
                bail!("module {digest:.12} is refused: {error}");
            }
            compilations.push(compilation);
        }
        Ok(compilations)
    }

    /// Stores the modules of an entry's earlier versions, so that a rollback can begin on this
    /// node.
    pub(crate) async fn fetch_earlier_modules(&self, entry: &PolicyEntry) {
        for digest in entry.modules() {
            if self.read_module(digest).await.is_ok() {
                continue;
            }
            if let Ok(wasm) = self.download_module(digest).await {
                self.write_module(digest, wasm).await;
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
            let times =
                (soak.as_millis() as u64, lease(soak, nodes.len() - index).as_millis() as u64);
            let request =
                Request::TryPolicies { entry: Box::new(entry.clone()), soak: Some(times) };

            if let Err(error) = self.peers.ask(node, &request, soak).await {
                let longest = lease(soak, nodes.len());
                let unrestored = self.restore_on_each(&nodes[..=index], entry, longest).await;
                let stop = format!(
                    "the rollout has stopped at node {node}, number {} of {}",
                    index + 1,
                    nodes.len()
                );
                let message = match unrestored {
                    None => format!("{stop}, and every node keeps what it had: {error}"),
                    Some(unrestored) => format!("{stop}: {error}; {unrestored}"),
                };
                tracing::warn!("{message}");
                return Err(ControlError::Invalid(message));
            }
        }
        Ok(())
    }

    /// Ends a rollout on the nodes that it has reached, of which this is the first. Unless all have
    /// confirmed that, it says what is known. `lease` is the longest that any was given.
    async fn restore_on_each(
        &self,
        nodes: &[String],
        entry: &PolicyEntry,
        lease: Duration,
    ) -> Option<String> {
        let request = Request::RestorePolicies { service: entry.service.clone() };
        let mut replies = self.peers.ask_each(&nodes[1..], request).await;
        if let Some(soaks) = self.soaks.get().and_then(Weak::upgrade) {
            let restored = soaks.restore(&entry.service, Some(entry.stamp.id)).await;
            replies.insert(0, (self.node().into(), restored.map(|()| Vec::new())));
        }
        describe_unrestored(&replies, lease)
    }

    /// Removes from the brokers those of these modules that no entry names.
    async fn remove_unused_modules(&self, modules: impl IntoIterator<Item = Digest>) {
        let mut unused = HashSet::from_iter(modules);
        for stored in self.ledger.entries().policies.values() {
            if !unused.is_empty() {
                unused = &unused - &stored.value.modules();
            }
        }
        for digest in unused {
            self.broker.remove_blob(&module_blob(digest)).await;
        }
    }

    pub(crate) async fn read_module(&self, digest: Digest) -> Result<Vec<u8>> {
        if let Some(wasm) = self.modules.wasm(digest) {
            return Ok(wasm.to_vec());
        }
        let state_dir = Arc::clone(&self.state_dir);
        blocking(move || state_dir.read_module(digest)).await.map_err(anyhow::Error::msg)
    }

    /// Returns a module's file, from this node or else from the brokers.
    async fn fetch_module(&self, digest: Digest) -> Result<Vec<u8>> {
        if let Ok(wasm) = self.read_module(digest).await {
            return Ok(wasm);
        }

        let wasm = self.download_module(digest).await?;
        if self.state_dir.has_module(digest) {
            // That copy is damaged, and storing the rollouts would leave it in place.
            self.write_module(digest, wasm.clone()).await;
        }
        Ok(wasm)
    }

    /// Stores a module if the disk allows it. It can be fetched again if not.
    async fn write_module(&self, digest: Digest, wasm: Vec<u8>) {
        let path = self.state_dir.module_path(digest);
        let _ = blocking(move || files::write(&path, &wasm)).await;
    }

    async fn download_module(&self, digest: Digest) -> Result<Vec<u8>> {
        let wasm = self.broker.get_blob(&module_blob(digest), MAX_MODULE_BYTES).await?;
        let is_intact = Digest::of(&wasm) == digest;
        if !is_intact {
            // A node that has it can then store an intact one.
            self.broker.remove_blob(&module_blob(digest)).await;
        }
        ensure!(
            is_intact,
            "module {digest:.12} in JetStream does not have that hash; load it again"
        );
        Ok(wasm)
    }
}

/// Returns how long a node runs an uncommitted entry, when this many nodes have yet to soak it. If
/// the coordinator dies or is cut off, the node then goes back by itself.
fn lease(soak: Duration, nodes_left: usize) -> Duration {
    (soak + SOAK_OVERHEAD) * (nodes_left as u32 + 1)
}

/// Says which nodes have ended a rollout and which may not have, unless all have.
fn describe_unrestored(replies: &[(String, Reply)], lease: Duration) -> Option<String> {
    let names = |has_confirmed: bool| {
        let matching = replies.iter().filter(|(_, reply)| reply.is_ok() == has_confirmed);
        Vec::from_iter(matching.map(|(node, _)| node.as_str())).join(", ")
    };
    let unconfirmed = Some(names(false)).filter(|names| !names.is_empty())?;
    let confirmed = Some(names(true)).filter(|names| !names.is_empty());

    let undone =
        confirmed.map(|names| format!("it is undone on {names}, but ")).unwrap_or_default();
    Some(format!(
        "{undone}the new policy may still run on {unconfirmed}, which will go back unasked within \
         {} s",
        lease.as_secs()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollout_is_said_to_be_undone_only_on_the_nodes_that_have_confirmed_it() {
        let describe = |replies: [Reply; 2]| {
            let replies = Vec::from_iter(["a", "b"].map(String::from).into_iter().zip(replies));
            describe_unrestored(&replies, Duration::from_secs(30))
        };
        assert_eq!(describe([Ok(Vec::new()), Ok(Vec::new())]), None);
        assert_eq!(
            describe([Ok(Vec::new()), Err("it is no longer heard".into())]).unwrap(),
            "it is undone on a, but the new policy may still run on b, which will go back unasked \
             within 30 s"
        );
    }
}
