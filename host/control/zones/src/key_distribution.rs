//! Starts a new key's wait for resolvers' caches only once every node has it (RFC 7583 §3.3).

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use windrose_dns::unix_time;
use windrose_sign::{Key, KeyGeneration, KeyHistory};
use windrose_state::author;

use crate::KeyStore;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

impl KeyStore {
    /// Returns a line for each new key that waits for a node that is away.
    pub fn stalled_rollovers(&self) -> Vec<String> {
        let absent = self.replication.absent_nodes();
        if absent.is_empty() {
            return Vec::new();
        }

        let mut lines = Vec::new();
        for (zone, lineage) in &self.keys().0 {
            for keys in lineage.awaiting_distribution() {
                let mut nodes = self.replication.nodes_without_keys(zone, keys);
                nodes.retain(|node| absent.contains(node));
                if let Some(key) = keys.ksk().filter(|_| !nodes.is_empty()) {
                    lines.push(format!(
                        "key {} of {zone} waits for nodes that are away: {}; run `windrose fleet \
                         forget NODE` for any that is gone",
                        key.tag(),
                        nodes.join(", ")
                    ));
                }
            }
        }
        lines
    }

    /// Has the generations that an operator has added since `before` wait for the other nodes. A
    /// zone's first keys replace none, so they wait only if some node is away.
    pub(crate) fn hold_new_keys(&self, zone: &str, before: &KeyHistory, after: &mut KeyHistory) {
        let must_wait = |keys: &&KeyGeneration| {
            let is_new = !before.contains(keys);
            let is_lacking = !self.replication.nodes_without_keys(zone, keys).is_empty();
            let is_exempt = keys.is_first && self.replication.absent_nodes().is_empty();
            is_new && is_lacking && !is_exempt
        };
        let new = after.active(unix_time()).filter(must_wait);
        let tags: Vec<_> = new.filter_map(KeyGeneration::ksk).map(Key::tag).collect();
        for tag in tags {
            after.await_distribution(tag);
        }
    }

    /// Returns the nodes that a zone's new keys wait for.
    pub(crate) fn awaited_nodes(&self, zone: &str, lineage: &KeyHistory) -> Vec<String> {
        let waiting = lineage.awaiting_distribution();
        let mut nodes: Vec<_> =
            waiting.flat_map(|keys| self.replication.nodes_without_keys(zone, keys)).collect();
        nodes.sort();
        nodes.dedup();
        nodes
    }

    /// Records, for ever, which keys have reached every node. Any node may be the first to do so.
    pub(crate) async fn watch_distribution(self: &Arc<Self>) {
        loop {
            sleep(POLL_INTERVAL).await;
            let Some(keys) = self.saved_keys() else { continue };
            let Ok(deployment) = self.publisher.deployment() else { continue };

            let mut due = Vec::new();
            for (zone, lineage) in &keys.0 {
                if self.distributed(zone, lineage).is_some() && deployment.find_zone(zone).is_ok() {
                    due.push(zone);
                }
            }
            drop(deployment);

            for zone in due {
                if !self.mark_distributed(zone).await {
                    sleep(RETRY_INTERVAL).await;
                    break;
                }
            }
        }
    }

    /// Returns false if the fleet cannot be reached, or another node has been quicker.
    async fn mark_distributed(self: &Arc<Self>, zone: &str) -> bool {
        // The nodes are looked at again, now that this one is known to be in touch with them.
        let changed = self.change(zone, author::SERVER, |_, lineage, max_ttl| {
            let tag = self.distributed(zone, lineage).ok_or("no key has reached every node")?;
            lineage.mark_distributed(tag, max_ttl, unix_time());
            Ok(format!("every node has key {tag} of {zone}"))
        });
        changed.await.is_ok()
    }

    /// Returns the tag of a key that awaits distribution, and that every node has.
    fn distributed(&self, zone: &str, lineage: &KeyHistory) -> Option<u16> {
        let mut waiting = lineage.awaiting_distribution();
        let keys =
            waiting.find(|keys| self.replication.nodes_without_keys(zone, keys).is_empty())?;
        keys.ksk().map(Key::tag)
    }
}
