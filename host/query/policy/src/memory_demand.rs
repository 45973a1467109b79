//! Tracks the services of a module that take more memory than they add to an instance's limit.
//!
//! Services are validated when they are loaded, but a worker's instance holds them all. These
//! records tell when they may no longer fit together, and which to validate again to find out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::Binding;

#[derive(Default)]
pub(crate) struct MemoryDemand(Mutex<Totals>);

#[derive(Default)]
struct Totals {
    /// What the bindings took beyond their grants, less what they left unused, in bytes.
    excess: i64,
    /// The bindings that took more than their grants, by id.
    over_grant: BTreeMap<u64, Weak<Binding>>,
}

impl MemoryDemand {
    pub(crate) fn add(&self, binding: &Binding, excess: i64) {
        let mut totals = self.lock();
        totals.excess += excess;
        if excess > 0 {
            totals.over_grant.insert(binding.id, Weak::clone(&binding.this));
        }
    }

    /// Forgets a binding, whose calls of [`Self::add`] came to `excess`.
    pub(crate) fn remove(&self, binding_id: u64, excess: i64) {
        let mut totals = self.lock();
        totals.excess -= excess;
        totals.over_grant.remove(&binding_id);
    }

    pub(crate) fn excess(&self) -> i64 {
        self.lock().excess
    }

    /// Returns the bindings that took more than their grants.
    pub(crate) fn over_grant(&self) -> Vec<Arc<Binding>> {
        self.lock().over_grant.values().filter_map(Weak::upgrade).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Totals> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
