//! Follows policy changes that were made on other nodes.

use std::sync::Arc;

use windrose_publisher::ServiceRuntime;
use windrose_state::{ChangeGuard, Rollouts, ServiceRollouts};
use windrose_steer::Policies;

use crate::RolloutManager;
use crate::binder::{Binder, Occasion};
use crate::manager::Origin;

/// Policies that are ready to run, with what they warned of when they were validated.
pub struct BoundPolicies {
    pub policies: Policies,
    pub warnings: Vec<String>,
}

impl RolloutManager {
    /// Binds what a service would run under these rollouts. It blocks, and changes nothing. A
    /// policy whose module is still being compiled gets a stand-in.
    pub fn bind(
        &self,
        service: &ServiceRuntime,
        rollouts: Option<&ServiceRollouts>,
    ) -> Result<BoundPolicies, String> {
        let mut binder = Binder::new(&self.modules, Some(&self.state_dir), Occasion::Change);
        let policies = binder
            .bind(service.config(), &service.configured, rollouts, Some(&service.served))
            .map_err(|error| error.message)?;
        let warnings = binder.warnings.into_iter().map(|(_, warning)| warning).collect();
        Ok(BoundPolicies { policies, warnings })
    }

    /// Adapts another node's rollouts to this node's configuration of the service, and binds them.
    pub fn bind_replicated(
        &self,
        service: &ServiceRuntime,
        rollouts: &mut ServiceRollouts,
    ) -> Result<BoundPolicies, String> {
        for (&role, rollout) in rollouts.iter_mut() {
            rollout.rebase(&service.configured[role as usize]);
        }
        self.bind(service, Some(rollouts))
    }

    /// Makes rollouts from other nodes the ones in force, and audits what is new in them. The
    /// caller has tried to [`Self::store`] them, and has had their policies [run](Self::run_policies).
    pub fn adopt(&self, _guard: &ChangeGuard, rollouts: Rollouts) {
        self.replace(Arc::new(rollouts), Origin::Replicated);
    }
}
