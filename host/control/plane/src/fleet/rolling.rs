//! Takes an operator's change of policy to the fleet: to all nodes once all have accepted it, or to one
//! after the other.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep};
use windrose_policy::Role;
use windrose_steer::{Decider, Policies};

use super::Fleet;
use super::policies::Proposal;
use super::wire::{Ask, PolicyEntry, Reply};
use crate::Refusal;
use crate::api::Done;
use crate::control::{Current, lock};
use crate::deployment::Watched;
use crate::rollout::{Rollout, Rollouts};

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// The command waits ten minutes.
const LONGEST: Duration = Duration::from_secs(540);
/// What each node may take besides its soak.
const SLACK: Duration = Duration::from_secs(5);

/// By service: the id of the entry that runs here before the fleet has taken it up.
#[derive(Default)]
pub(super) struct Leases(Mutex<HashMap<String, u64>>);

impl Leases {
    pub fn end(&self, service: &str) {
        lock(&self.0).remove(service);
    }
}

impl Fleet {
    pub(crate) async fn roll_out(
        self: &Arc<Self>,
        proposal: Proposal,
        soak: Option<Duration>,
        mut done: Done,
    ) -> Result<Done, Refusal> {
        let (entry, nodes) = (&proposal.entry, self.live_nodes());
        if soak.is_some_and(|it| it * nodes.len() as u32 > LONGEST) {
            return Err(Refusal::Invalid(format!(
                "with {} nodes that would take over nine minutes; lower --soak",
                nodes.len()
            )));
        }
        self.send_modules(&proposal).await.map_err(windrose_nats::Failure::Unsent)?;
        let ask = |trial| Ask::Try { entry: Box::new(entry.clone()), trial };
        let warnings = self.need_all(ask(None)).await?;
        done.warnings
            .extend(Vec::from_iter(warnings.into_iter().filter(|it| !done.warnings.contains(it))));

        let mut reached = 0;
        let committed = async {
            for (node, soak) in nodes.iter().filter_map(|node| Some((node, soak?))) {
                // If this node dies, the others go back by themselves.
                let lease = (soak + SLACK) * (nodes.len() - reached + 1) as u32;
                reached += 1;
                self.ask(node, &ask(Some((soak.as_millis() as u64, lease.as_millis() as u64))), soak).await.map_err(|cause| {
                    let message = format!("the rollout has stopped at node {node}, number {reached} of {}, and every node keeps what it had: {cause}", nodes.len());
                    tracing::warn!("{message}");
                    Refusal::Invalid(message)
                })?;
            }
            Ok::<_, Refusal>(self.commit(&proposal).await?)
        };
        match committed.await {
            Ok(_) => Ok(self.see_through(entry.stamp.generation, &entry.service, done).await),
            Err(refusal) => {
                self.ask_all(&nodes[..reached], Ask::Abandon { service: entry.service.clone() })
                    .await;
                Err(refusal)
            }
        }
    }

    pub(super) async fn try_policies(
        self: &Arc<Self>,
        entry: PolicyEntry,
        trial: Option<(u64, u64)>,
    ) -> Reply {
        let (service, id) = (entry.service.clone(), entry.stamp.id);
        let (policies, before, warnings) =
            self.bind_for_trial(entry, trial.is_some()).await.map_err(|it| it.to_string())?;
        let Some([soak, lease]) = trial
            .map(|it| <[u64; 2]>::from(it).map(|ms| Duration::from_millis(ms).min(10 * LONGEST)))
        else {
            return Ok(warnings);
        };
        let fleet = Arc::clone(self);
        tokio::spawn(async move {
            sleep(lease).await;
            fleet.abandon(service, Some(id)).await;
        });
        let new: Vec<_> =
            deciders(&policies).filter(|it| !deciders(&before).any(|old| old == *it)).collect();
        let end = Instant::now() + soak;
        while Instant::now() < end {
            sleep(LOOK_EVERY).await;
            if let Some(binding) =
                new.iter().filter_map(|it| it.binding()).find(|it| it.total_faults() > 0)
            {
                // The fault's text follows its count.
                sleep(5 * LOOK_EVERY).await;
                return Err(format!(
                    "policy {} has failed: {}",
                    binding.name(),
                    binding.last_fault().unwrap_or("see that node's log".into())
                ));
            }
        }
        Ok(warnings)
    }

    /// Returns the entry's policies, those that ran before, and the warnings.
    async fn bind_for_trial(
        self: &Arc<Self>,
        entry: PolicyEntry,
        runs: bool,
    ) -> Result<(Policies, Policies, Vec<String>)> {
        let mut modules = Vec::new();
        for digest in Vec::from_iter(entry.roles.values().flat_map(Rollout::needs)) {
            modules.push(self.fetch_module(digest).await?);
        }
        let (service, id, _turn) =
            (entry.service.clone(), entry.stamp.id, self.control.slow_change.lock().await);
        let current = self.control.current().await?;
        let before = current.service(&service)?.service.policies();
        let bound = self
            .blocking(move |fleet| fleet.bind_entry(&current, &entry, &mut Rollouts::default()))
            .await?;
        let (policies, warnings) = bound.ok_or(Refusal::Starting)?;
        if runs && let Some(current) = &*self.control.current.lock().await {
            self.put_in_force(current, current.service(&service)?, policies.clone());
            tracing::info!(
                "{service} runs the policies of a rollout, until the fleet has taken them up or given up"
            );
            lock(&self.leases.0).insert(service, id);
        }
        Ok((policies, before, warnings))
    }

    /// Puts back what the node's own rollouts say, if the service is on that lease, or with none on any.
    pub(super) async fn abandon(self: &Arc<Self>, service: String, lease: Option<u64>) {
        let _turn = self.control.slow_change.lock().await;
        if lock(&self.leases.0).get(&service).is_none_or(|&id| lease.is_some_and(|it| it != id)) {
            return;
        }
        self.leases.end(&service);
        let restored = async {
            let (current, name) = (self.control.current().await?, service.clone());
            let bound = self.blocking(move |fleet| {
                let bound = fleet.control.bind(
                    &current.deployment,
                    current.service(&name)?,
                    &current.rollouts,
                );
                bound.map_err(|unfit| anyhow::anyhow!(unfit.message))
            });
            let (policies, _) = bound.await?;
            if let Some(current) = &*self.control.current.lock().await {
                self.put_in_force(current, current.service(&service)?, policies);
            }
            anyhow::Ok(())
        };
        match restored.await {
            Ok(()) => tracing::warn!(
                "the rollout for {service} was given up, and its earlier policies are back"
            ),
            Err(cause) => tracing::error!(
                "the rollout for {service} was given up, but cannot be undone here; reload: {cause}"
            ),
        }
    }

    /// The caller holds `current`.
    pub(super) fn put_in_force(&self, current: &Current, watched: &Watched, policies: Policies) {
        self.control.modules.keep_replaced(&watched.service.policies(), &policies);
        self.control.publish(watched, &current.drains, Some(policies));
    }
}

fn deciders(policies: &Policies) -> impl Iterator<Item = &Decider> {
    Role::ALL.into_iter().flat_map(|role| {
        [policies.live(role)].into_iter().chain(policies.trial(role).map(|it| &it.candidate))
    })
}
