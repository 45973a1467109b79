//! This node's copy of the state stream, and the task that keeps the node in step with it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};
use windrose_nats::{Failure, Progress, Stream};

use super::Fleet;
use super::wire::{PolicyEntry, Pushes};
use crate::Refusal;
use crate::control::lock;
use crate::drains::{self, Marks, Target};

/// What has changed on this node is offered to the fleet this often.
const STEP_EVERY: Duration = Duration::from_millis(500);
/// What this node has failed to take up is tried again after this long.
const RETRY: Duration = Duration::from_secs(1);
/// The stream is read again from its start no more often than this.
const REREAD_GAP: Duration = Duration::from_secs(2);
/// An operator's change waits this long for a node that has only just been connected.
const PATIENCE: Duration = Duration::from_secs(4);

/// Each entry with its sequence number.
#[derive(Default)]
pub(super) struct Entries {
    pub drains: BTreeMap<Target, Marks>,
    pub policies: HashMap<String, (u64, Arc<PolicyEntry>)>,
    pub pushes: (u64, Pushes),
    pub keys: super::keys::Shared,
    read: u64,
    /// Moves when `policies` or `pushes` does.
    changes: u64,
}

impl Entries {
    pub fn take_pushes_early(&mut self, sequence: u64, pushes: Pushes) {
        if self.pushes.1.stamp.generation < pushes.stamp.generation {
            (self.pushes, self.changes) = ((sequence, pushes), self.changes + 1);
        }
    }

    /// Takes an entry that is in the stream, before the stream has handed it over.
    pub fn take_early(&mut self, sequence: u64, entry: PolicyEntry) {
        if self
            .policies
            .get(&entry.service)
            .is_none_or(|it| it.1.stamp.generation < entry.stamp.generation)
        {
            self.policies.insert(entry.service.clone(), (sequence, Arc::new(entry)));
            self.changes += 1;
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    pub entries: Mutex<Entries>,
    /// The last message read, whenever that was the stream's last. None until the whole has been read once.
    caught_up: watch::Sender<Option<u64>>,
    /// The same, once the node has done what it can to follow.
    settled: watch::Sender<Option<u64>>,
    /// Raised when the copy may be wrong, as it can be after the brokers have been split. It is then read anew.
    pub doubted: Notify,
    /// By the service, or by nothing for the pushes: what could not be taken up, why, and when.
    troubles: Mutex<BTreeMap<String, (u64, String, Instant)>>,
}

impl Ledger {
    pub fn read(&self) -> u64 {
        lock(&self.entries).read
    }

    pub fn is_whole(&self) -> bool {
        self.caught_up.borrow().is_some()
    }

    pub async fn caught_up(&self) -> u64 {
        self.caught_up
            .subscribe()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|it| *it)
            .unwrap_or(0)
    }

    pub async fn settled(&self, sequence: u64) {
        drop(self.settled.subscribe().wait_for(|it| *it >= Some(sequence)).await);
    }

    /// On one subject, or any.
    pub fn trouble(&self, subject: Option<&str>) -> Option<String> {
        lock(&self.troubles)
            .iter()
            .find(|(it, _)| subject.is_none_or(|subject| *it == subject))
            .map(|(_, it)| it.1.clone())
    }

    /// Whether the entry with this id is to be tried now.
    pub fn is_due(&self, subject: &str, id: u64) -> bool {
        lock(&self.troubles)
            .get(subject)
            .is_none_or(|(failed, _, at)| *failed != id || at.elapsed() >= RETRY)
    }

    /// `work` is what the attempt has cost this node. One that has cost much is not repeated soon.
    pub fn note(&self, subject: &str, id: u64, work: Duration, failure: Option<String>) {
        let mut troubles = lock(&self.troubles);
        let Some(cause) = failure else { return drop(troubles.remove(subject)) };
        if troubles.get(subject).is_none_or(|it| it.1 != cause) {
            tracing::error!("this node does not follow the fleet, and keeps what it has: {cause}");
        }
        troubles.insert(subject.into(), (id, cause, Instant::now() + work * 10));
    }
}

impl Fleet {
    pub(super) async fn follow_ledger(self: Arc<Self>) {
        let ((sink, mut progress), fleet) = (mpsc::channel(16), Arc::clone(&self));
        tokio::spawn(async move {
            let is_behind = |read| lock(&fleet.roster).live().any(|(_, beat)| beat.read > read);
            loop {
                let doubt = async {
                    sleep(REREAD_GAP).await;
                    fleet.ledger.doubted.notified().await;
                };
                futures_lite::future::or(
                    fleet.broker.clone().follow(Stream::State, ">".into(), sink.clone(), is_behind),
                    doubt,
                )
                .await;
            }
        });
        while let Some(progress) = progress.recv().await {
            let Ledger { entries, caught_up, .. } = &self.ledger;
            let delivery = match progress {
                Progress::Next(delivery) => delivery,
                Progress::FromStart => {
                    let mut entries = lock(entries);
                    *entries = Entries { changes: entries.changes + 1, ..Entries::default() };
                    caught_up.send_replace(None);
                    self.ledger.settled.send_replace(None);
                    continue;
                }
                Progress::CaughtUp => {
                    caught_up.send_replace(Some(lock(entries).read));
                    continue;
                }
            };
            let (sequence, mut is_change) = (delivery.sequence, false);
            match delivery.word(0) {
                "keys" => self.hear_keys(&delivery),
                "node" => self.hear_beat(&delivery, false),
                "drain" => self.hear_drain(&delivery).into_iter().for_each(|it| {
                    drains::merge(lock(entries).drains.entry(it.target).or_default(), &it.marks)
                }),
                "policy" if let Some((_, entry)) = delivery.read::<PolicyEntry>() => {
                    lock(entries)
                        .policies
                        .insert(entry.service.clone(), (sequence, Arc::new(entry)));
                    is_change = true;
                }
                "pushes" if let Some((_, pushes)) = delivery.read() => {
                    (lock(entries).pushes, is_change) = ((sequence, pushes), true)
                }
                _ => {}
            }
            let mut entries = lock(entries);
            (entries.read, entries.changes) = (sequence, entries.changes + u64::from(is_change));
        }
    }

    /// The files come first, since a policy that was loaded after a push must not give way to it.
    pub(super) async fn keep_in_step(self: Arc<Self>) {
        let (mut caught_up, mut stepped) = (self.ledger.caught_up.subscribe(), None);
        loop {
            let read = *caught_up.borrow_and_update();
            if let (Some(read), Ok(current)) = (read, self.control.current().await) {
                let state = (lock(&self.ledger.entries).changes, Arc::downgrade(&current.rollouts));
                drop(current);
                if stepped.as_ref().is_none_or(|(changes, rollouts)| {
                    *changes != state.0 || !state.1.ptr_eq(rollouts)
                }) {
                    let is_done = self.follow_pushes().await & self.follow_policies().await;
                    stepped = is_done.then_some(state);
                    if is_done {
                        lock(&self.roster).beat_soon();
                    }
                }
                if self.ledger.is_whole() {
                    self.ledger.settled.send_replace(Some(read));
                }
            }
            drop(timeout(STEP_EVERY, caught_up.changed()).await);
        }
    }

    /// Replaces the message with the number `last`, and returns the new one's.
    pub(super) async fn keep_state(
        &self,
        topic: &str,
        content: &impl serde::Serialize,
        last: u64,
    ) -> Result<u64, Failure> {
        let kept = self.broker.keep(Stream::State, topic, content, Some(last)).await;
        if matches!(kept, Err(Failure::Overtaken)) {
            self.ledger.doubted.notify_one();
        }
        kept
    }

    /// What an operator's change to the fleet needs first.
    pub(crate) async fn catch_up(&self) -> Result<(), Refusal> {
        let ready = timeout(PATIENCE, async {
            while self.cut_off().is_some() || !lock(&self.roster).is_acquainted() {
                sleep(STEP_EVERY / 10).await;
            }
            self.ledger.settled(self.ledger.caught_up().await).await;
        });
        ready.await.map_err(|_| {
            let cause = self.cut_off().unwrap_or("this node is still catching up".into());
            Refusal::CutOff(format!(
                "the change cannot reach the fleet, so nothing has changed: {cause}"
            ))
        })
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Overtaken => Self::Invalid(format!(
                "{failure}, so this one was not made; look at `windrose status`, and try again"
            )),
            Failure::Unsent(_) => Self::CutOff(format!(
                "the change cannot reach the fleet, so nothing has changed: {failure}"
            )),
            Failure::Unconfirmed(_) => Self::CutOff(format!(
                "the change may or may not have reached the fleet: {failure}; `windrose status` will tell"
            )),
        }
    }
}
