//! Shares the results of health checks, and runs the checks of observers that have fallen silent.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_lite::future::or;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;
use tokio::time::timeout;
use windrose_health::{
    CheckId, CheckState, HealthMonitor, Observation, ObservationFeed, ObservationSource,
    RESEND_INTERVAL,
};
use windrose_model::Protocol;
use windrose_nats::{ConsumerEvent, Delivery, StreamKind};
use windrose_policy::Digest;
use windrose_probe::{Health, Probe, TrustStore, printable};
use windrose_supervisor::Heartbeat;

use crate::fleet::Fleet;
use crate::wire::{CheckResults, ObservationRow};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A change of state waits this long for others to join it.
const URGENT_DELAY: Duration = Duration::from_millis(5);
/// A change of a measured value waits up to this long.
const ROUTINE_DELAY: Duration = Duration::from_secs(2);
/// However many nodes come and go, everything is sent again no more often than this.
const MIN_RESEND_INTERVAL: Duration = Duration::from_secs(1);
/// A new check's observers have this long to be heard before this node runs a backup probe.
const GRACE_PERIOD: Duration = Duration::from_millis(1500);
/// With the longest errors, a message of this many rows is under a broker's limit of a megabyte.
const MAX_ROWS: usize = 1000;

/// Sends, receives and expires observations.
pub(crate) struct CheckSync {
    fleet: Arc<Fleet>,
    health: Arc<HealthMonitor>,
    feed: Arc<ObservationFeed>,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    by_id: HashMap<CheckId, SharedCheck>,
    by_key: HashMap<u64, Vec<Weak<CheckState>>>,
}

struct SharedCheck {
    state: Weak<CheckState>,
    /// What other nodes know it by.
    key: u64,
    trust: Arc<TrustStore>,
    started: Instant,
    backup_probe: Option<Probe>,
}

impl CheckSync {
    /// Subscribes to this node's observations. Call it before any check starts.
    pub fn new(fleet: &Arc<Fleet>, health: Arc<HealthMonitor>) -> Self {
        Self { fleet: Arc::clone(fleet), feed: health.feed(), health, index: Mutex::default() }
    }

    /// Sends this node's observations when they change, and all of them now and then.
    pub async fn send_observations(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut last_sent = Instant::now();
        let mut last_resent = Instant::now();
        loop {
            let is_urgent = timeout(POLL_INTERVAL, self.feed.urgent()).await.is_ok();
            heartbeat.sleep(URGENT_DELAY).await;

            let is_resend_due = last_resent.elapsed() >= MIN_RESEND_INTERVAL
                && std::mem::take(&mut self.fleet.peers.roster().is_resend_due);
            let ids: Vec<CheckId> = if is_resend_due || last_resent.elapsed() >= RESEND_INTERVAL {
                last_resent = Instant::now();
                self.feed.take_changed();
                self.index().by_id.keys().copied().collect()
            } else if is_urgent || last_sent.elapsed() >= ROUTINE_DELAY {
                self.feed.take_changed().into_iter().collect()
            } else {
                continue;
            };
            last_sent = Instant::now();

            let mut rows = Vec::new();
            for id in ids {
                self.add_rows(id, &mut rows);
                if rows.len() >= MAX_ROWS {
                    heartbeat.wait(self.send(std::mem::take(&mut rows))).await;
                }
            }
            if !rows.is_empty() {
                heartbeat.wait(self.send(rows)).await;
            }
        }
    }

    pub fn receive(&self, delivery: &Delivery) {
        let Some((node, results)) = self.fleet.read_from_peer::<CheckResults>(delivery) else {
            return;
        };
        let Some(reported_at) = Instant::now().checked_sub(delivery.age) else { return };
        let source = ObservationSource::Node(node.into());
        let node_site = results.site.map(Arc::<str>::from);

        let index = self.index();
        for (key, agent_prefix, up, streak, value, error, age_ms, is_stale) in results.observations
        {
            let age = Duration::from_millis(age_ms.into());
            let Some(measured_at) = reported_at.checked_sub(age) else { continue };
            let health = Health {
                up,
                streak,
                value: value.filter(|value| value.is_finite()),
                error: error.as_deref().map(printable),
            };

            for check in index.by_key.get(&key).into_iter().flatten().filter_map(Weak::upgrade) {
                let agents = &check.spec.observers.agents;
                let agent = agent_prefix.and_then(|prefix| {
                    agents.iter().copied().find(|agent| agent.0.starts_with(&prefix))
                });
                let site = match agent {
                    Some(agent) => self.fleet.agents.site_of(agent),
                    None if agent_prefix.is_some() => continue,
                    None => node_site.clone(),
                };
                let fresh = Observation::new(source.clone(), site, health.clone());
                check.observe(Observation { agent, measured_at, reported_at, is_stale, ..fresh });
            }
        }
    }

    /// Reads the last seconds of the stream again for new checks, which were not there to get them.
    pub async fn replay_for_new_checks(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.wait(self.feed.checks_started()).await;

            let (sender, mut receiver) = mpsc::channel(16);
            let broker = self.fleet.broker.clone();
            let read = broker.consume(StreamKind::Recent, "checks.*".into(), sender, |_| false);
            let apply = async {
                loop {
                    match receiver.recv().await {
                        Some(ConsumerEvent::Message(delivery)) => self.receive(&delivery),
                        Some(ConsumerEvent::Reset) => {}
                        Some(ConsumerEvent::CaughtUp) | None => return,
                    }
                }
            };
            let _ = timeout(RESEND_INTERVAL, or(apply, read)).await;
        }
    }

    /// Expires the observations of silent observers, and starts and stops backup probes.
    pub async fn expire_observations(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            self.expire();
        }
    }

    fn expire(&self) {
        let now = Instant::now();
        let contact = self.fleet.peers.roster().contact();
        let forgotten = self.fleet.peers.roster().forgotten.clone();
        let Index { by_id, by_key } = &mut *self.index();

        let count = by_id.len();
        by_id.retain(|_, check| {
            let Some(state) = check.state.upgrade() else { return false };
            let needs_backup = state.expire_relayed(now, &contact);
            if !forgotten.is_empty() {
                state.forget_nodes(&forgotten);
            }

            if !needs_backup {
                check.backup_probe = None;
            } else if check.backup_probe.is_none() && now >= check.started + GRACE_PERIOD {
                check.backup_probe = Some(self.health.start_backup_probe(&state, &check.trust));
            }
            true
        });

        if by_id.len() != count {
            by_key.retain(|_, checks| {
                checks.retain(|check| check.strong_count() > 0);
                !checks.is_empty()
            });
        }
    }

    /// Locks the index, and adds to it the checks that have started.
    fn index(&self) -> MutexGuard<'_, Index> {
        let mut index = self.index.lock();
        for (state, trust) in self.feed.take_started() {
            let Some(check) = state.upgrade() else { continue };
            let key = shared_key(&check);
            index.by_key.entry(key).or_default().push(Weak::clone(&state));

            let started = Instant::now();
            let shared = SharedCheck { state, key, trust, started, backup_probe: None };
            index.by_id.insert(check.id, shared);
        }
        index
    }

    fn add_rows(&self, id: CheckId, rows: &mut Vec<ObservationRow>) {
        let found = self.index().by_id.get(&id).map(|check| (check.key, check.state.upgrade()));
        let Some((key, Some(check))) = found else { return };

        let mut observations = check.observations();
        observations.retain(Observation::is_first_hand);
        // If an agent has changed how it is connected, its later result must come last.
        observations.sort_by_key(|observation| observation.measured_at);

        for Observation { agent, health, measured_at, is_stale, .. } in observations {
            let Health { up, streak, value, error } = health;
            let agent_prefix = agent.and_then(|agent| agent.0.first_chunk().copied());
            let age_ms = measured_at.elapsed().as_millis().try_into().unwrap_or(u32::MAX);
            rows.push((key, agent_prefix, up, streak, value, error, age_ms, is_stale));
        }
    }

    /// Sends one message. If the connection is lost, the next one has everything sent again.
    async fn send(&self, observations: Vec<ObservationRow>) {
        let results = CheckResults { site: self.fleet.site.clone(), observations };
        self.fleet.broadcast("checks", &results).await;
        tokio::task::yield_now().await;
    }
}

/// Returns the hash by which all nodes know a check of one address.
fn shared_key(check: &CheckState) -> u64 {
    let target = &check.spec.target;
    let name = if target.method.protocol == Protocol::Loss { "" } else { check.name.as_str() };
    Digest::of(format!("{} {name}", target.address).as_bytes()).prefix()
}
