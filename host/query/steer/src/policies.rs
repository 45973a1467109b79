//! The live and candidate policies of a service.

use std::sync::Arc;

use windrose_model::{PolicyRef, Service, SteeringRule};
use windrose_policy::{Role, Settings};

use crate::{BoundRule, Trial};

/// A service's live rules and trials. Both arrays are indexed by [`Role`].
#[derive(Clone)]
pub struct Policies {
    pub live: [BoundRule; 2],
    pub trials: [Option<Arc<Trial>>; 2],
}

impl Policies {
    /// Returns the live rule for a role.
    #[inline]
    pub fn live(&self, role: Role) -> &BoundRule {
        &self.live[role as usize]
    }

    /// Returns the trial that is running for a role.
    #[inline]
    pub fn trial(&self, role: Role) -> Option<&Arc<Trial>> {
        self.trials[role as usize].as_ref()
    }
}

/// Builds the settings that are passed to `policy`. The TTL bounds come from `ttl_rule`, which
/// may be that same policy.
pub fn policy_settings(
    service: &Service,
    policy: &PolicyRef,
    ttl_rule: &SteeringRule,
    workers: usize,
) -> Settings {
    let (min_ttl, max_ttl) = match ttl_rule {
        SteeringRule::Constant(ttl) => (Some(*ttl), Some(*ttl)),
        SteeringRule::Policy(ttl_policy) => (ttl_policy.min, ttl_policy.max),
    };
    Settings {
        service: service.name.to_string(),
        parameters: policy.parameters_json(),
        min_ttl,
        max_ttl,
        cores: workers as u32,
    }
}
