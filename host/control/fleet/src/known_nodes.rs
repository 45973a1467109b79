//! Keeps the roster on disk, and lets an operator take a node off it.
//!
//! The state stream lists the nodes too. This copy is for when the brokers are away or have lost
//! their data: a node must still know whom a key rollover or a change has to wait for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use windrose_api::{ControlError, Done, Versions};
use windrose_nats::{Delivery, StreamKind};
use windrose_policy::Digest;
use windrose_state::Stored;
use windrose_state::clock::unix_ms;
use windrose_supervisor::{Heartbeat, blocking};

use crate::fleet::{Fleet, control_error};
use crate::roster::{HeartbeatSource, Roster};
use crate::wire::{ForgottenNode, NodeHeartbeat};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The times in the file are brought up to date this often.
const SAVE_INTERVAL: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The other nodes that the state stream has listed, by name.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KnownNodes(BTreeMap<String, KnownNode>);

#[derive(Serialize, Deserialize)]
struct KnownNode {
    last_heard_unix_ms: u64,
    version: String,
    site: Option<String>,
    versions: Versions,
}

impl Stored for KnownNodes {
    const FILE: &str = "nodes.msgpack";
    const CONTENTS: &str = "names of other nodes, which the node will learn again,";
    const VERSION: u32 = 1;
}

impl KnownNodes {
    fn of(roster: &Roster, now_unix_ms: u64) -> Self {
        let mut nodes = BTreeMap::new();
        for (name, peer) in roster.peers.iter().filter(|(_, peer)| peer.has_been_stored) {
            let NodeHeartbeat { version, site, versions, .. } = peer.heartbeat.clone();
            let age_ms = peer.last_heard.elapsed().as_millis() as u64;
            let last_heard_unix_ms = now_unix_ms.saturating_sub(age_ms);
            nodes.insert(
                name.to_string(),
                KnownNode { last_heard_unix_ms, version, site, versions },
            );
        }
        Self(nodes)
    }

    pub fn add_to(self, roster: &mut Roster, now_unix_ms: u64) {
        for (name, KnownNode { last_heard_unix_ms, version, site, versions }) in self.0 {
            let age = Duration::from_millis(now_unix_ms.saturating_sub(last_heard_unix_ms));
            let heartbeat = NodeHeartbeat { version, site, versions, ..NodeHeartbeat::default() };
            roster.receive(&name, heartbeat, age, HeartbeatSource::Stored);
        }
    }
}

impl Fleet {
    /// Takes a node that is gone off every node's roster.
    pub(crate) async fn forget(&self, node: &str) -> Result<Done, ControlError> {
        self.until_caught_up().await?;
        let node = node.to_ascii_lowercase();
        if self.peers.live_nodes().contains(&node) {
            return Err(ControlError::Invalid(format!("node {node} is running; stop it first")));
        }
        let absent = self.peers.absent_nodes();
        if !absent.contains(&node) {
            return Err(ControlError::unknown("node", &format!("{node:.64}"), absent));
        }

        let topic = format!("forget.{:.32}", Digest::of(node.as_bytes()));
        let message = ForgottenNode { node: node.clone() };
        let stored = self.broker.publish_confirmed(StreamKind::State, &topic, &message, None).await;
        stored.map_err(control_error)?;
        self.peers.roster().forget(&node, Duration::ZERO);

        let done = Done::new(format!("node {node} is forgotten, unless it is heard again"));
        done.log();
        Ok(done)
    }

    pub(crate) fn receive_forgotten(&self, delivery: &Delivery) {
        if let Some((_, ForgottenNode { node })) = delivery.decode() {
            self.peers.roster().forget(&node, delivery.age);
        }
    }

    /// Writes the roster when a node is added, removed, lost or back.
    pub(crate) async fn save_known_nodes(self: Arc<Self>, heartbeat: Heartbeat) {
        let summary = |roster: &Roster| {
            let stored = roster.peers.iter().filter(|(_, peer)| peer.has_been_stored);
            Vec::from_iter(stored.map(|(name, peer)| (Arc::clone(name), peer.is_live())))
        };
        let mut saved = None;
        let mut last_saved = Instant::now();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            self.peers.roster().expire();
            let current = Some(summary(&self.peers.roster()));
            if current == saved && last_saved.elapsed() < SAVE_INTERVAL {
                continue;
            }

            let nodes = KnownNodes::of(&self.peers.roster(), unix_ms());
            let state_dir = Arc::clone(&self.state_dir);
            match heartbeat.wait(blocking(move || state_dir.write(&nodes))).await {
                Ok(()) => (saved, last_saved) = (current, Instant::now()),
                Err(error) => {
                    tracing::debug!(error = format!("{error:#}"), "cannot save the list of nodes");
                    heartbeat.sleep(RETRY_INTERVAL).await;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_its_nodes_are_absent() {
        let bytes = include_bytes!("../../../../tests/fixtures/nodes-1.msgpack");
        let mut roster = Roster::new("a", 1);
        KnownNodes::decode(bytes).unwrap().add_to(&mut roster, 1_060_000);

        let peer = &roster.peers["b"];
        assert!(!peer.is_live() && peer.last_heard.elapsed() >= Duration::from_secs(60));
        assert_eq!(peer.heartbeat.site.as_deref(), Some("fra"));
        assert_eq!(Vec::from_iter(KnownNodes::of(&roster, 0).0.keys()), ["b"]);
    }
}
