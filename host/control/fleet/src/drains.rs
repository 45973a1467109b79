//! Shares drains.
//!
//! Each node keeps every version vector on disk, and offers the stream whatever it lacks. So a
//! drain outlasts any outage, and the loss of the brokers' data.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use windrose_drains::DrainManager;
use windrose_nats::{Delivery, PublishError, StreamKind};
use windrose_policy::Digest;
use windrose_state::{DrainTarget, DrainVersions};
use windrose_supervisor::{Heartbeat, blocking, reap};

use crate::fleet::Fleet;
use crate::queues::Change;
use crate::wire::DrainEntry;

const OFFER_INTERVAL: Duration = Duration::from_millis(500);
const MAX_CONCURRENT_OFFERS: usize = 256;

/// Returns the topic on which a node publishes a target's version vector.
pub(crate) fn drain_topic(node: &str, target: &DrainTarget) -> String {
    let text = format!("{} {}", target.service().unwrap_or_default(), target.name());
    format!("drain.{node}.{:.32}", Digest::of(text.as_bytes()))
}

impl Fleet {
    /// Sends a drain or undrain that is in force here, and returns a warning if that fails.
    pub(crate) async fn send_drain(&self, entry: DrainEntry) -> Option<String> {
        self.peers.send_heartbeat_soon();
        self.queues.recent_changes.lock().add(Change::Drain(entry.target.clone()));

        let Err(failure) = self.store_drain(&entry).await else { return self.absence_warning() };

        // Without a leader, the brokers still pass a drain on to the nodes that they can reach.
        let cut_off = self.peers.cut_off();
        let is_uncertain = cut_off.is_none() && matches!(failure, PublishError::Unconfirmed(_));
        Some(format!(
            "this is in force on this node, but {} reached the whole fleet, and will be sent when it \
             can be: {}",
            if is_uncertain { "may not have" } else { "has not" },
            cut_off.unwrap_or(failure.to_string())
        ))
    }

    /// Names the nodes that a stored drain will reach only later. They may still be serving.
    fn absence_warning(&self) -> Option<String> {
        let absent = self.peers.absent_nodes();
        let is_known = self.peers.roster().knows_live_nodes();
        (is_known && !absent.is_empty())
            .then(|| format!("away, and to catch up when back: {}", absent.join(", ")))
    }

    async fn store_drain(&self, entry: &DrainEntry) -> Result<u64, PublishError> {
        self.broker
            .publish_confirmed(
                StreamKind::State,
                &drain_topic(self.node(), &entry.target),
                entry,
                None,
            )
            .await
    }
}

/// Puts other nodes' drains in force, and offers the stream those that it lacks.
pub(crate) struct DrainSync {
    fleet: Arc<Fleet>,
    drains: Arc<DrainManager>,
    /// What has been received, and is not in force yet.
    received: Mutex<BTreeMap<DrainTarget, DrainVersions>>,
    has_received: Notify,
    /// Held while received drains are put in force, so that a second caller waits for them too.
    applying: tokio::sync::Mutex<()>,
}

impl DrainSync {
    pub fn new(fleet: &Arc<Fleet>, drains: &Arc<DrainManager>) -> Self {
        Self {
            fleet: Arc::clone(fleet),
            drains: Arc::clone(drains),
            received: Mutex::default(),
            has_received: Notify::new(),
            applying: tokio::sync::Mutex::default(),
        }
    }

    /// Queues a message to be put in force, and returns its content.
    pub fn receive(&self, delivery: &Delivery) -> Option<DrainEntry> {
        let (_, entry) = delivery.decode::<DrainEntry>()?;
        self.received.lock().entry(entry.target.clone()).or_default().merge(&entry.versions);
        self.has_received.notify_one();
        Some(entry)
    }

    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut offers = JoinSet::new();
        loop {
            let is_quiet = timeout(OFFER_INTERVAL, self.has_received.notified()).await.is_err();
            heartbeat.beat();
            self.apply_received().await;
            reap(&mut offers);

            // Even without a leader, the brokers pass an offer on to the nodes that are listening.
            if offers.is_empty() && (is_quiet || self.fleet.ledger.is_complete()) {
                for entry in self.missing_from_stream() {
                    let fleet = Arc::clone(&self.fleet);
                    offers.spawn(async move {
                        let _ = fleet.store_drain(&entry).await;
                        // This gives it time to come back in the stream.
                        sleep(OFFER_INTERVAL).await;
                    });
                }
            }
        }
    }

    /// Puts what has been received in force.
    pub async fn apply_received(&self) {
        let _applying = self.applying.lock().await;
        let received = std::mem::take(&mut *self.received.lock());
        if received.is_empty() {
            return;
        }

        let drains = Arc::clone(&self.drains);
        if blocking(move || drains.merge(&received)).await {
            self.fleet.peers.send_heartbeat_soon();
        }
    }

    fn missing_from_stream(&self) -> Vec<DrainEntry> {
        let accepted = self.drains.accepted();
        let entries = self.fleet.ledger.entries();
        let missing = accepted.versions.iter().filter(|&(target, versions)| {
            !versions.is_empty() && entries.drains.get(target) != Some(versions)
        });
        missing
            .take(MAX_CONCURRENT_OFFERS)
            .map(|(target, versions)| DrainEntry {
                target: target.clone(),
                versions: versions.clone(),
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn topics_are_those_of_the_first_release() {
        let site = DrainTarget::site("fra");
        assert_eq!(drain_topic("a", &site), "drain.a.e58fb6d963b7038c20c24ab7d7e12e92");
        let endpoint = DrainTarget::endpoint("www.example.com", "192.0.2.1");
        assert_eq!(drain_topic("a", &endpoint), "drain.a.0bba0baa10569a4b386d74cba52a4823");
    }
}
