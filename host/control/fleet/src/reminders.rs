//! Repeats this node's latest changes for nodes that lack them.
//!
//! When a network partition heals, JetStream may hold elections for twenty seconds, and deliver
//! nothing. So while another node has other versions, this one publishes its own changes again for
//! a while. If they go on differing, it reads the state stream again.

use std::sync::Arc;
use std::time::Duration;

use windrose_drains::DrainManager;
use windrose_nats::{Delivery, StreamKind};
use windrose_supervisor::Heartbeat;

use crate::drains::drain_topic;
use crate::fleet::Fleet;
use crate::queues::Change;
use crate::wire::{DrainEntry, PolicyEntry, Pushes};

const ROUND_INTERVAL: Duration = Duration::from_millis(500);
/// Changes are repeated for this long after a node has come back, or a change was made.
const REMINDER_PERIOD: Duration = Duration::from_secs(10);
/// The stream is read again after this many rounds of disagreement. Nodes may differ for good
/// reason, so the wait then doubles up to the maximum.
const FIRST_REREAD_ROUNDS: u32 = 8;
const MAX_REREAD_ROUNDS: u32 = 1024;

/// Sends and receives repeated changes.
pub(crate) struct Reminders {
    pub fleet: Arc<Fleet>,
    pub drains: Arc<DrainManager>,
}

impl Reminders {
    pub fn receive_pushes(&self, delivery: &Delivery) {
        if let Some((_, (sequence, pushes))) = delivery.decode::<(u64, Pushes)>() {
            self.fleet.ledger.entries().set_pushes_if_newer(sequence, pushes);
        }
    }

    pub fn receive_policy(&self, delivery: &Delivery) {
        if let Some((_, (sequence, entry))) = delivery.decode::<(u64, PolicyEntry)>() {
            self.fleet.ledger.entries().set_policy_if_newer(sequence, entry);
        }
    }

    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let Fleet { peers, ledger, queues, .. } = &*self.fleet;
        let mut rounds = 0u32;
        loop {
            heartbeat.sleep(ROUND_INTERVAL).await;
            let disagrees = peers.roster().has_disagreeing_peer(Duration::MAX);
            rounds =
                if disagrees && peers.cut_off().is_none() { rounds.wrapping_add(1) } else { 0 };
            if is_reread_due(rounds) {
                ledger.reread.notify_one();
            }

            let last_changed = queues.recent_changes.lock().last_changed;
            let has_just_changed = last_changed.is_some_and(|at| at.elapsed() < REMINDER_PERIOD);
            let has_returning_peer = peers.roster().has_disagreeing_peer(REMINDER_PERIOD);
            if (disagrees && has_just_changed) || has_returning_peer {
                let changes = queues.recent_changes.lock().changes.clone();
                for change in changes {
                    heartbeat.wait(self.repeat(change)).await;
                }
            }
        }
    }

    async fn repeat(&self, change: Change) {
        let fleet = &self.fleet;
        match change {
            Change::Drain(target) => {
                let topic = drain_topic(fleet.node(), &target);
                let versions = self.drains.accepted().versions.get(&target).cloned();
                let entry = DrainEntry { target, versions: versions.unwrap_or_default() };
                let _ = fleet.broker.publish(StreamKind::State, &topic, &entry).await;
            }
            Change::Pushes => {
                let pushes = fleet.ledger.entries().pushes.clone();
                fleet.broadcast("pushes", &(pushes.sequence, pushes.value)).await;
            }
            Change::Policy(service) => {
                // Only what the stream has stored is repeated, with its place there.
                let stored = fleet.ledger.entries().policies.get(&service).cloned();
                if let Some(stored) = stored {
                    fleet.broadcast("reminder", &(stored.sequence, &*stored.value)).await;
                }
            }
        }
    }
}

fn is_reread_due(rounds: u32) -> bool {
    rounds >= FIRST_REREAD_ROUNDS
        && (rounds.is_power_of_two() || rounds.is_multiple_of(MAX_REREAD_ROUNDS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rereading_backs_off() {
        let due: Vec<_> = (0..4000).filter(|&rounds| is_reread_due(rounds)).collect();
        assert_eq!(due, [8, 16, 32, 64, 128, 256, 512, 1024, 2048, 3072]);
    }
}
