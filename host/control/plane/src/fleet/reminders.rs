//! When a split heals, JetStream may go through elections for twenty seconds, and give out nothing. So a node
//! publishes its own latest changes again for a while, if another is seen to lack something. If they go on differing,
//! it reads the state stream afresh.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_nats::{Delivery, Stream};

use super::Fleet;
use super::wire::{Drain, PolicyEntry};
use crate::control::lock;
use crate::drains::Target;

const ROUND: Duration = Duration::from_millis(500);
/// After a node has come back, or a change was made.
const PERIOD: Duration = Duration::from_secs(10);
/// Nodes may differ for good reason, so the wait before each further reading doubles, up to this many rounds.
const MOST_ROUNDS: u32 = 1024;
const FIRST_ROUNDS: u32 = 8;
const KEPT: usize = 64;

#[derive(PartialEq)]
pub(super) enum Change {
    Drain(Target),
    Policy(String),
    Pushes,
}

#[derive(Default)]
pub(super) struct Changes(VecDeque<Arc<Change>>, Option<Instant>);

impl Fleet {
    pub(super) fn remember(&self, change: Change) {
        let Changes(changes, latest) = &mut *lock(&self.changes);
        *latest = Some(Instant::now());
        changes.retain(|it| **it != change);
        changes.truncate(KEPT - 1);
        changes.push_front(Arc::new(change));
    }

    pub(super) async fn keep_reminding(self: Arc<Self>) {
        let topic = format!("reminder.{}", self.broker.node);
        let mut rounds = 0u32;
        loop {
            tokio::time::sleep(ROUND).await;
            let differs = lock(&self.roster).has_straggler(Duration::MAX);
            rounds = if differs && self.cut_off().is_none() { rounds.wrapping_add(1) } else { 0 };
            if rounds >= FIRST_ROUNDS
                && (rounds.is_power_of_two() || rounds.is_multiple_of(MOST_ROUNDS))
            {
                self.ledger.doubted.notify_one();
            }
            let has_changed = lock(&self.changes).1.is_some_and(|it| it.elapsed() < PERIOD);
            let is_needed = differs && has_changed || lock(&self.roster).has_straggler(PERIOD);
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
                    Change::Pushes => {
                        let pushes = lock(&self.ledger.entries).pushes.clone();
                        drop(
                            self.broker
                                .tell(
                                    Stream::Recent,
                                    &format!("pushes.{}", self.broker.node),
                                    &pushes,
                                )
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

    pub(super) fn hear_pushes(&self, delivery: &Delivery) {
        if let Some((_, (sequence, pushes))) = delivery.read() {
            lock(&self.ledger.entries).take_pushes_early(sequence, pushes);
        }
    }

    pub(super) fn hear_reminder(&self, delivery: &Delivery) {
        if let Some((_, (sequence, entry))) = delivery.read::<(u64, PolicyEntry)>() {
            lock(&self.ledger.entries).take_early(sequence, entry);
        }
    }
}
