//! When a split heals, JetStream may go through elections for twenty seconds, and give out nothing. So a node
//! publishes its own latest changes again for a while, if one that has come back is seen to lack something.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use windrose_fleet::{Delivery, Stream};

use super::Fleet;
use super::wire::{Drain, PolicyEntry};
use crate::control::lock;
use crate::drains::Target;

const ROUND: Duration = Duration::from_millis(500);
/// After a node has come back.
const PERIOD: Duration = Duration::from_secs(10);
const KEPT: usize = 64;

#[derive(PartialEq)]
pub(super) enum Change {
    Drain(Target),
    Policy(String),
}

#[derive(Default)]
pub(super) struct Changes(VecDeque<Arc<Change>>);

impl Fleet {
    pub(super) fn remember(&self, change: Change) {
        let Changes(changes) = &mut *lock(&self.changes);
        changes.retain(|it| **it != change);
        changes.truncate(KEPT - 1);
        changes.push_front(Arc::new(change));
    }

    pub(super) async fn keep_reminding(self: Arc<Self>) {
        let topic = format!("reminder.{}", self.broker.node);
        loop {
            tokio::time::sleep(ROUND).await;
            let is_needed = lock(&self.roster).has_straggler(PERIOD);
            let (true, Ok(current)) = (is_needed, self.control.current().await) else { continue };
            let changes = lock(&self.changes).0.clone();
            for change in changes {
                match &*change {
                    Change::Drain(target) => {
                        let drain = Drain {
                            target: target.clone(),
                            marks: current.drains.marks.get(target).cloned().unwrap_or_default(),
                        };
                        drop(
                            self.broker
                                .tell(Stream::State, &self.drain_topic(target), &drain)
                                .await,
                        );
                    }
                    Change::Policy(service) => {
                        // Only what the stream has stored, and with its place there.
                        let Some((sequence, entry)) =
                            lock(&self.ledger.entries).policies.get(service).cloned()
                        else {
                            continue;
                        };
                        drop(self.broker.tell(Stream::Recent, &topic, &(sequence, &*entry)).await);
                    }
                }
            }
        }
    }

    pub(super) fn hear_reminder(&self, delivery: &Delivery) {
        if let Some((_, (sequence, entry))) = delivery.read::<(u64, PolicyEntry)>() {
            lock(&self.ledger.entries).take_early(sequence, entry);
        }
    }
}
