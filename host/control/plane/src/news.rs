//! The probes that have had a result which has not been passed on yet.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use tokio::sync::Notify;

use crate::control::lock;
use crate::panel::ProbeId;

#[derive(Default)]
pub(crate) struct News {
    pub(crate) for_cores: Pending,
    /// Set in a fleet.
    pub(crate) for_nodes: OnceLock<Pending>,
    /// Raised when an observer is first heard on a probe.
    pub(crate) first_result: Notify,
    pub(crate) passes: AtomicU64,
    pub(crate) failures: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Pending {
    probes: Mutex<HashSet<ProbeId>>,
    /// Raised for a change of state. A change of load alone can wait for others to join it.
    pub(crate) urgent: Notify,
}

impl News {
    pub(crate) fn count(&self, passed: bool) {
        (if passed { &self.passes } else { &self.failures }).fetch_add(1, Ordering::Relaxed);
    }
}

impl Pending {
    pub(crate) fn take(&self) -> HashSet<ProbeId> {
        std::mem::take(&mut lock(&self.probes))
    }

    pub(crate) fn add(&self, id: ProbeId, is_urgent: bool) {
        lock(&self.probes).insert(id);
        if is_urgent {
            self.urgent.notify_one();
        }
    }
}
