//! Tells the publisher which services have new health.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Something that depends on checks or host names, and must be published again when they change.
pub trait HealthListener: Send + Sync {
    fn health_changed(&self);
}

/// How soon a change must reach the workers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Urgency {
    /// An endpoint has gone up or down.
    Urgent,
    /// Only a measured value has moved. It can wait for others to join it.
    Routine,
}

/// The listeners of one check or host name.
#[derive(Default)]
pub(crate) struct Listeners {
    list: Mutex<Vec<Weak<dyn HealthListener>>>,
    /// Whether they are in the queue of each urgency.
    is_queued: [AtomicBool; 2],
}

impl Listeners {
    pub(crate) fn add(&self, listener: &Weak<dyn HealthListener>) {
        let mut list = self.list.lock();
        if list.len() == list.capacity() {
            // Leaving as much room as there are listeners keeps the cost of pruning constant.
            list.retain(|listener| listener.strong_count() > 0);
            let room = list.len().max(1);
            list.reserve_exact(room);
        }
        list.push(Weak::clone(listener));
    }
}

/// The queues of changes that have not been published yet. A check is in each at most once.
#[derive(Default)]
pub struct HealthChanges {
    queues: [Mutex<Vec<Arc<Listeners>>>; 2],
    has_urgent: Notify,
}

impl HealthChanges {
    pub(crate) fn push(&self, listeners: &Arc<Listeners>, urgency: Urgency) {
        if !listeners.is_queued[urgency as usize].swap(true, SeqCst) {
            self.queues[urgency as usize].lock().push(Arc::clone(listeners));
        }
        if urgency == Urgency::Urgent {
            self.has_urgent.notify_one();
        }
    }

    /// Waits for an urgent change.
    pub async fn urgent(&self) {
        self.has_urgent.notified().await;
    }

    /// Empties one queue, and returns each listener in it once.
    pub fn take(&self, urgency: Urgency) -> Vec<Weak<dyn HealthListener>> {
        let queue = std::mem::take(&mut *self.queues[urgency as usize].lock());
        let mut seen = HashSet::new();
        let mut taken = Vec::new();
        for listeners in queue {
            listeners.is_queued[urgency as usize].store(false, SeqCst);
            let list = listeners.list.lock();
            taken.extend(
                list.iter().filter(|listener| seen.insert(listener.as_ptr().addr())).cloned(),
            );
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Service;

    impl HealthListener for Service {
        fn health_changed(&self) {}
    }

    #[test]
    fn a_service_is_published_once_however_many_of_its_checks_change() {
        let service: Arc<dyn HealthListener> = Arc::new(Service);
        let changes = HealthChanges::default();
        let checks = [(); 2].map(|()| Arc::new(Listeners::default()));
        for check in &checks {
            check.add(&Arc::downgrade(&service));
            changes.push(check, Urgency::Urgent);
            changes.push(check, Urgency::Urgent);
        }

        assert!(changes.take(Urgency::Routine).is_empty());
        assert_eq!(changes.take(Urgency::Urgent).len(), 1);
        assert!(changes.take(Urgency::Urgent).is_empty());
    }

    #[test]
    fn replaced_services_do_not_accumulate() {
        let listeners = Listeners::default();
        for _ in 0..1000 {
            let service: Arc<dyn HealthListener> = Arc::new(Service);
            listeners.add(&Arc::downgrade(&service));
        }
        assert_eq!(listeners.list.lock().len(), 1);
    }
}
