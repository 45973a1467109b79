//! Tries policies that the fleet has not committed yet, and runs them during a soak.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;
use windrose_policy::Role;
use windrose_publisher::ServiceRuntime;
use windrose_rollouts::{BoundPolicies, RolloutManager};
use windrose_state::ChangeLock;
use windrose_steer::{BoundRule, Policies};
use windrose_supervisor::blocking;

use crate::fleet::Fleet;
use crate::policies::MAX_TOTAL_SOAK;
use crate::wire::{PolicyEntry, Reply};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A fault's text is recorded a moment after it is counted.
const FAULT_TEXT_DELAY: Duration = Duration::from_millis(100);
/// The limit on the times that another node can ask for.
const MAX_LEASE: Duration = MAX_TOTAL_SOAK.saturating_mul(10);

/// Runs uncommitted policies on a lease, so that they end even if the node that sent them dies.
pub(crate) struct SoakRunner {
    fleet: Arc<Fleet>,
    change_lock: ChangeLock,
    rollouts: Arc<RolloutManager>,
    /// By service: the id of the uncommitted entry that it runs.
    leases: Mutex<HashMap<String, u64>>,
}

impl SoakRunner {
    pub fn new(
        fleet: &Arc<Fleet>,
        change_lock: &ChangeLock,
        rollouts: &Arc<RolloutManager>,
    ) -> Self {
        Self {
            fleet: Arc::clone(fleet),
            change_lock: change_lock.clone(),
            rollouts: Arc::clone(rollouts),
            leases: Mutex::default(),
        }
    }

    /// Says whether this node can run an entry. With a soak time and a lease time, in milliseconds,
    /// it also runs the entry and reports any fault during the soak.
    pub async fn try_policies(
        self: &Arc<Self>,
        entry: PolicyEntry,
        soak: Option<(u64, u64)>,
    ) -> Reply {
        let id = entry.stamp.id;
        let modules = self.fleet.fetch_running_modules(&entry, None).await;
        let modules = modules.map_err(|error| error.to_string())?;

        let guard = self.change_lock.acquire().await;
        let service = self.find_service(&entry.service)?;
        let bound = self.bind_entry(&service, entry).await;
        drop(modules);
        let BoundPolicies { policies, warnings } = bound?;
        let Some((soak_ms, lease_ms)) = soak else { return Ok(warnings) };

        let previous = service.served.policies();
        self.rollouts.run_policies(&service, policies.clone());
        self.start_lease(&service.name, id, Duration::from_millis(lease_ms).min(MAX_LEASE));
        drop(service);
        drop(guard);

        let end = Instant::now() + Duration::from_millis(soak_ms).min(MAX_LEASE);
        let new = new_deciders(&policies, &previous);
        while Instant::now() < end {
            sleep(POLL_INTERVAL).await;
            check_for_faults(&new).await?;
        }
        Ok(warnings)
    }

    /// Goes back to the committed policies, if the service is on a lease. With `id`, it does so
    /// only if the lease is for that entry.
    pub async fn restore(&self, service: &str, id: Option<u64>) -> Result<(), String> {
        let _guard = self.change_lock.acquire().await;
        let leased = self.leases.lock().get(service).copied();
        if leased.is_none() || (id.is_some() && id != leased) {
            return Ok(());
        }
        self.end_lease(service);

        let restored = self.run_committed(service).await;
        match &restored {
            Ok(()) => {
                tracing::warn!(%service, "rollout given up; the earlier policies are back");
            }
            Err(error) => tracing::error!(
                %service,
                %error,
                "the rollout was given up, but cannot be undone here; reload"
            ),
        }
        restored
    }

    pub fn end_lease(&self, service: &str) {
        self.leases.lock().remove(service);
    }

    fn start_lease(self: &Arc<Self>, service: &str, id: u64, duration: Duration) {
        tracing::info!(%service, "running policies that the fleet has yet to commit");
        self.leases.lock().insert(service.into(), id);

        let runner = Arc::clone(self);
        let service = service.to_owned();
        tokio::spawn(async move {
            sleep(duration).await;
            let _ = runner.restore(&service, Some(id)).await;
        });
    }

    async fn bind_entry(
        &self,
        service: &Arc<ServiceRuntime>,
        mut entry: PolicyEntry,
    ) -> Result<BoundPolicies, String> {
        let manager = Arc::clone(&self.rollouts);
        let service = Arc::clone(service);
        blocking(move || manager.bind_replicated(&service, &mut entry.rollouts)).await
    }

    async fn run_committed(&self, name: &str) -> Result<(), String> {
        let service = self.find_service(name)?;
        let manager = Arc::clone(&self.rollouts);
        blocking(move || -> Result<(), String> {
            let bound = manager.bind(&service, manager.rollouts().0.get(&service.name))?;
            manager.run_policies(&service, bound.policies);
            Ok(())
        })
        .await
    }

    fn find_service(&self, name: &str) -> Result<Arc<ServiceRuntime>, String> {
        let deployment = self.fleet.publisher.deployment();
        let service = deployment.and_then(|deployment| deployment.find_service(name).cloned());
        service.map_err(|error| error.to_string())
    }
}

async fn check_for_faults(deciders: &[&BoundRule]) -> Result<(), String> {
    for decider in deciders {
        let Some(binding) = decider.binding() else { continue };
        if binding.total_faults() > 0 {
            sleep(FAULT_TEXT_DELAY).await;
            let fault = binding.last_fault().unwrap_or("see that node's log".into());
            return Err(format!("policy {} has failed: {fault}", binding.name()));
        }
    }
    Ok(())
}

/// Returns what runs in `policies`, live or on trial, and did not in `previous`.
fn new_deciders<'a>(policies: &'a Policies, previous: &Policies) -> Vec<&'a BoundRule> {
    deciders(policies).filter(|&new| !deciders(previous).any(|old| old == new)).collect()
}

fn deciders(policies: &Policies) -> impl Iterator<Item = &BoundRule> {
    Role::ALL.into_iter().flat_map(|role| {
        let candidate = policies.trial(role).map(|trial| &trial.candidate);
        std::iter::once(policies.live(role)).chain(candidate)
    })
}
