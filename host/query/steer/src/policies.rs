//! What decides for a service.

use std::ops::RangeInclusive;
use std::sync::Arc;

use windrose_model::{DEFAULT_TTL, PolicyRef, Service, SteeringRule};
use windrose_policy::{Binding, Role, Settings};

use crate::Trial;

/// The bounds on a TTL policy whose service sets none.
const WIDEST_TTL: RangeInclusive<u32> = 1..=86_400;

/// A [`Rule`] that is ready to run.
#[derive(Clone)]
pub enum Decider {
    Constant(u32),
    Policy(Arc<Binding>),
}

impl Decider {
    pub fn binding(&self) -> Option<&Arc<Binding>> {
        match self {
            Self::Constant(_) => None,
            Self::Policy(binding) => Some(binding),
        }
    }

    pub fn faults(&self) -> u64 {
        self.binding().map_or(0, |binding| binding.total_faults())
    }

    /// Holds a policy's TTL within the bounds. Without one it gives a short TTL, so that the
    /// host's stand-in answers do not outlast the fault.
    #[inline]
    pub(crate) fn settle(&self, proposed: Option<u32>) -> u32 {
        let settings = match self {
            Self::Constant(ttl) => return *ttl,
            Self::Policy(binding) => binding.settings(),
        };
        let min = settings.min_ttl.unwrap_or(*WIDEST_TTL.start());
        let max = settings.max_ttl.unwrap_or(min.max(*WIDEST_TTL.end()));
        proposed.unwrap_or(DEFAULT_TTL).max(min).min(max)
    }
}

/// Two are equal if they share their state.
impl PartialEq for Decider {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Constant(a), Self::Constant(b)) => a == b,
            (Self::Policy(a), Self::Policy(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

/// Both lists are by role.
#[derive(Clone)]
pub struct Policies {
    pub live: [Decider; 2],
    pub trials: [Option<Arc<Trial>>; 2],
}

impl Policies {
    #[inline]
    pub fn live(&self, role: Role) -> &Decider {
        &self.live[role as usize]
    }

    #[inline]
    pub fn trial(&self, role: Role) -> Option<&Arc<Trial>> {
        self.trials[role as usize].as_ref()
    }
}

/// What a policy is told when it runs beside the TTL rule `ttl`, or is that rule.
pub fn settings(
    service: &Service,
    choice: &PolicyRef,
    ttl: &SteeringRule,
    cores: usize,
) -> Settings {
    let (min_ttl, max_ttl) = match ttl {
        SteeringRule::Constant(ttl) => (Some(*ttl), Some(*ttl)),
        SteeringRule::Policy(ttl) => (ttl.min, ttl.max),
    };
    let (service, parameters) = (service.name.to_string(), choice.parameters_json());
    Settings { service, parameters, min_ttl, max_ttl, cores: cores as u32 }
}
