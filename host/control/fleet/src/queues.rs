//! The bounded queues between the subsystems and the fleet's tasks.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;
use windrose_agents::{BoundedQueue, SiteTraffic};
use windrose_clients::{AnswerEvent, RttMeasurement, resolver_group};
use windrose_probe::LatencyProbeRequest;
use windrose_state::DrainTarget;

use crate::wire::LogReport;

const MAX_OUTGOING_RTTS: usize = 1 << 16;
/// This many are sent in one round, which makes 10,000 a second.
const MAX_OUTGOING_ANSWERS: usize = 2000;
const MAX_OUTGOING_LOGS: usize = 256;
const MAX_RECEIVED_ANSWERS: usize = 32_768;
const MAX_RECEIVED_LOGS: usize = 1024;
/// Further probe requests are dropped, and will be made again.
const MAX_WAITING_PROBES: usize = 1024;
const MAX_REQUESTED_GROUPS: usize = 65_536;
/// Longer than any latency probe takes.
const PROBE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_RECENT_CHANGES: usize = 64;

/// What waits to be sent to other nodes, or to be taken by a subsystem.
pub(crate) struct Queues {
    /// Each has its group and site. When it is full, the oldest are dropped.
    pub outgoing_rtts: ArrayQueue<(u64, String, RttMeasurement)>,
    /// An answer's `service` is the service's layout, here and in `received_answers`.
    pub outgoing_answers: ArrayQueue<AnswerEvent>,
    pub outgoing_logs: ArrayQueue<LogReport>,
    pub received_answers: ArrayQueue<AnswerEvent>,
    pub received_logs: BoundedQueue<SiteTraffic, MAX_RECEIVED_LOGS>,
    pub probe_requests: Mutex<ProbeRequests>,
    pub recent_changes: Mutex<RecentChanges>,
}

impl Default for Queues {
    fn default() -> Self {
        Self {
            outgoing_rtts: ArrayQueue::new(MAX_OUTGOING_RTTS),
            outgoing_answers: ArrayQueue::new(MAX_OUTGOING_ANSWERS),
            outgoing_logs: ArrayQueue::new(MAX_OUTGOING_LOGS),
            received_answers: ArrayQueue::new(MAX_RECEIVED_ANSWERS),
            received_logs: BoundedQueue::default(),
            probe_requests: Mutex::default(),
            recent_changes: Mutex::default(),
        }
    }
}

/// Empties a queue. It takes at most the queue's capacity, so a busy producer cannot hold it up.
pub(crate) fn take_all<T>(queue: &ArrayQueue<T>) -> Vec<T> {
    std::iter::from_fn(|| queue.pop()).take(queue.capacity()).collect()
}

/// The latency probes that other nodes have asked of this one.
#[derive(Default)]
pub(crate) struct ProbeRequests {
    /// Each has its site.
    waiting: Vec<(String, LatencyProbeRequest)>,
    /// When each group was last asked for.
    requested: HashMap<u64, Instant>,
}

impl ProbeRequests {
    pub fn add(&mut self, site: String, probe: LatencyProbeRequest) {
        if self.requested.len() >= MAX_REQUESTED_GROUPS / 2 && self.waiting.is_empty() {
            self.requested.retain(|_, at| at.elapsed() < PROBE_TIMEOUT);
        }
        if self.waiting.len() < MAX_WAITING_PROBES && self.requested.len() < MAX_REQUESTED_GROUPS {
            self.requested.insert(resolver_group(probe.address), Instant::now());
            self.waiting.push((site, probe));
        }
    }

    pub fn take(&mut self) -> Vec<(String, LatencyProbeRequest)> {
        std::mem::take(&mut self.waiting)
    }

    pub fn was_requested(&self, group: u64) -> bool {
        self.requested.get(&group).is_some_and(|at| at.elapsed() < PROBE_TIMEOUT)
    }
}

/// Something in the state stream that this node has changed.
#[derive(Clone, PartialEq)]
pub(crate) enum Change {
    Drain(DrainTarget),
    /// The policies of the service with this name.
    Policy(String),
    Pushes,
}

/// This node's latest changes, which it repeats for nodes that may have missed them.
#[derive(Default)]
pub(crate) struct RecentChanges {
    /// The newest is first.
    pub changes: VecDeque<Change>,
    pub last_changed: Option<Instant>,
}

impl RecentChanges {
    pub fn add(&mut self, change: Change) {
        self.last_changed = Some(Instant::now());
        self.changes.retain(|earlier| *earlier != change);
        self.changes.truncate(MAX_RECENT_CHANGES - 1);
        self.changes.push_front(change);
    }
}
