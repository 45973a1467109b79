//! The agent's running checks: one for each target, however many name servers request it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::broadcast;
use windrose_link::CheckAssignment;
use windrose_model::CheckTiming;
use windrose_probe::{InitialState, Probe, ProbeReport, Prober, Target, TrustStore};

/// A link that falls behind by more updates than this reports all its checks again.
const UPDATE_QUEUE_CAPACITY: usize = 8192;

/// Starts checks, and announces their results.
pub(crate) struct Checks {
    prober: Prober,
    registry: Mutex<Registry>,
    updates: broadcast::Sender<CheckUpdate>,
}

#[derive(Default)]
struct Registry {
    checks: HashMap<(Target, CheckTiming), Weak<Check>>,
    trust: TrustStore,
    /// The number of checks that remained when stopped ones were last removed.
    len_after_cleanup: usize,
}

/// A running check. Dropping it stops it.
pub(crate) struct Check {
    /// The agent's own id for the check, which differs from the name servers' ids.
    pub(crate) local_id: u64,
    pub(crate) probe: Probe,
}

/// Announces that a check has a new result.
#[derive(Clone, Copy)]
pub(crate) struct CheckUpdate {
    pub(crate) local_id: u64,
    /// Whether the result is the first, or has changed the endpoint's state.
    pub(crate) is_urgent: bool,
}

impl Checks {
    pub(crate) fn new(sockets: usize) -> Self {
        Self {
            prober: Prober::new(sockets),
            registry: Mutex::default(),
            updates: broadcast::Sender::new(UPDATE_QUEUE_CAPACITY),
        }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<CheckUpdate> {
        self.updates.subscribe()
    }

    /// Starts a check, or returns an identical one that is running.
    pub(crate) fn start(&self, assignment: CheckAssignment) -> Result<Arc<Check>, String> {
        let CheckAssignment { address, method, timing, .. } = assignment;
        if !timing.is_valid(&method) {
            return Err("the check's timing is out of range".into());
        }
        let target = Target { address: address.parse()?, method: Arc::new(method) };
        let key = (target.clone(), timing);

        let mut registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(check) = registry.checks.get(&key).and_then(Weak::upgrade) {
            return Ok(check);
        }

        if let Some(tls) = &target.method.tls {
            registry.trust.load(tls)?;
        }
        let check = Arc::new(self.spawn(target, timing, &registry.trust));
        registry.checks.insert(key, Arc::downgrade(&check));

        if registry.checks.len() > 2 * registry.len_after_cleanup {
            registry.checks.retain(|_, check| check.strong_count() > 0);
            registry.len_after_cleanup = registry.checks.len();
        }
        Ok(check)
    }

    fn spawn(&self, target: Target, timing: CheckTiming, trust: &TrustStore) -> Check {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);

        let local_id = NEXT_ID.fetch_add(1, Relaxed);
        let updates = self.updates.clone();
        let has_result = AtomicBool::new(false);
        let was_up = AtomicBool::new(false);

        let probe =
            self.prober.start(target, timing, trust, InitialState::Unknown, move |report| {
                // Without a state there is nothing to report, and the name servers take that as silence.
                let ProbeReport::State(health) = report else { return };
                let is_first = !has_result.swap(true, Relaxed);
                let has_changed = was_up.swap(health.up, Relaxed) != health.up;
                drop(updates.send(CheckUpdate { local_id, is_urgent: is_first || has_changed }));
            });
        Check { local_id, probe }
    }
}
