//! Offers this server's observations to other name servers.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;
use windrose_probe::TrustStore;

use crate::{CheckId, CheckState, Urgency};

/// The checks that have started, and those whose first-hand observations have changed.
#[derive(Default)]
pub struct ObservationFeed {
    started: Mutex<Vec<(Weak<CheckState>, Arc<TrustStore>)>>,
    has_started: Notify,
    changed: Mutex<HashSet<CheckId>>,
    has_urgent: Notify,
}

impl ObservationFeed {
    /// Waits until a change has started new checks.
    pub async fn checks_started(&self) {
        self.has_started.notified().await;
    }

    /// Takes the new checks, each with the TLS roots that running it needs.
    pub fn take_started(&self) -> Vec<(Weak<CheckState>, Arc<TrustStore>)> {
        std::mem::take(&mut self.started.lock())
    }

    /// Waits until an observer changes its mind.
    pub async fn urgent(&self) {
        self.has_urgent.notified().await;
    }

    pub fn take_changed(&self) -> HashSet<CheckId> {
        std::mem::take(&mut self.changed.lock())
    }

    pub(crate) fn push_started(&self, check: &Arc<CheckState>, trust: &Arc<TrustStore>) {
        self.started.lock().push((Arc::downgrade(check), Arc::clone(trust)));
    }

    pub(crate) fn announce_started(&self) {
        self.has_started.notify_one();
    }

    pub(crate) fn push_changed(&self, id: CheckId, urgency: Urgency) {
        self.changed.lock().insert(id);
        if urgency == Urgency::Urgent {
            self.has_urgent.notify_one();
        }
    }
}
