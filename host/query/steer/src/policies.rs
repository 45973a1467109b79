//! The live and candidate policies of a service.

use std::fmt;
use std::sync::Arc;

use windrose_model::{PolicyRef, Service, SteeringRule};
use windrose_policy::{Digest, Role, Settings};

use crate::{BoundRule, Trial};

/// A service's live rules and trials. The two arrays are indexed by [`Role`].
#[derive(Clone)]
pub struct Policies {
    pub live: [BoundRule; 2],
    pub trials: [Option<Arc<Trial>>; 2],
    pub stand_ins: Arc<[StandIn]>,
}

/// A policy that should be running and is not, because its module is not ready.
#[derive(Clone, Debug, PartialEq)]
pub struct StandIn {
    pub role: Role,
    /// The name of the policy that should be running.
    pub policy: String,
    pub module: Option<Digest>,
    /// Why it is not.
    pub cause: String,
    /// Whether it may yet run, without a change.
    pub is_temporary: bool,
    pub substitute: Substitute,
}

/// What decides in place of a policy that is not running.
#[derive(Clone, Debug, PartialEq)]
pub enum Substitute {
    /// The server, as after a fault.
    Fallback,
    /// The rule of this name.
    Rule(String),
    /// Nothing, because it is only a candidate.
    NoTrial,
}

impl fmt::Display for StandIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { role, policy, cause, substitute, .. } = self;
        write!(f, "the {role} policy {policy} is not running, so ")?;
        match substitute {
            Substitute::Fallback => write!(f, "the fallback decides: {cause}"),
            Substitute::Rule(name) => write!(f, "{name} decides: {cause}"),
            Substitute::NoTrial => write!(f, "its trial is paused: {cause}"),
        }
    }
}

impl Policies {
    /// Returns live rules without trials.
    pub fn new(live: [BoundRule; 2]) -> Self {
        Self { live, trials: [None, None], stand_ins: Arc::default() }
    }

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
