//! The probes that have had a result which is not published yet.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use tokio::sync::Notify;

use crate::panel::ProbeId;

#[derive(Default)]
pub(crate) struct News {
    probes: Mutex<HashSet<ProbeId>>,
    /// Raised for a change of state. A change of load alone can wait for others to join it.
    pub(crate) urgent: Notify,
    /// Raised when an observer is first heard on a probe.
    pub(crate) first_result: Notify,
    pub(crate) passes: AtomicU64,
    pub(crate) failures: AtomicU64,
}

impl News {
    pub(crate) fn take(&self) -> HashSet<ProbeId> {
        std::mem::take(&mut self.probes.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(crate) fn add(&self, id: ProbeId, is_urgent: bool) {
        self.probes.lock().unwrap_or_else(PoisonError::into_inner).insert(id);
        if is_urgent {
            self.urgent.notify_one();
        }
    }

    pub(crate) fn count(&self, passed: bool) {
        (if passed { &self.passes } else { &self.failures }).fetch_add(1, Ordering::Relaxed);
    }
}
