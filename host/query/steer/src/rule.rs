//! A steering rule that is ready to run.

use std::ops::RangeInclusive;
use std::sync::Arc;

use windrose_model::DEFAULT_TTL;
use windrose_policy::Binding;

/// The bounds for a TTL policy whose service sets none.
const DEFAULT_TTL_BOUNDS: RangeInclusive<u32> = 1..=86_400;

/// A [`windrose_model::SteeringRule`] with its policy compiled and bound to the service.
#[derive(Clone)]
pub enum BoundRule {
    /// A fixed TTL.
    Constant(u32),
    Policy(Arc<Binding>),
}

impl BoundRule {
    /// Returns the policy, or `None` for a constant.
    #[inline]
    pub fn binding(&self) -> Option<&Arc<Binding>> {
        match self {
            Self::Constant(_) => None,
            Self::Policy(binding) => Some(binding),
        }
    }

    /// Returns how many times the policy has failed.
    pub fn faults(&self) -> u64 {
        self.binding().map_or(0, |binding| binding.total_faults())
    }

    /// Clamps the TTL that a policy proposed. If it proposed none, the short default TTL is used,
    /// so that the host's fallback answers expire soon after the fault ends.
    #[inline]
    pub(crate) fn clamp_ttl(&self, proposed: Option<u32>) -> u32 {
        let settings = match self {
            Self::Constant(ttl) => return *ttl,
            Self::Policy(binding) => binding.settings(),
        };

        let min = settings.min_ttl.unwrap_or(*DEFAULT_TTL_BOUNDS.start());
        let max = settings.max_ttl.unwrap_or(min.max(*DEFAULT_TTL_BOUNDS.end()));
        proposed.unwrap_or(DEFAULT_TTL).max(min).min(max)
    }
}

/// Two policies are equal only if they are the same binding, and so share their state.
impl PartialEq for BoundRule {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Constant(left), Self::Constant(right)) => left == right,
            (Self::Policy(left), Self::Policy(right)) => Arc::ptr_eq(left, right),
            _ => false,
        }
    }
}
