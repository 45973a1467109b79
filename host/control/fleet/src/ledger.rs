//! This node's copy of the state stream, and how far the node has followed it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use windrose_sign::KeyHistory;
use windrose_state::{DrainTarget, DrainVersions};

use crate::wire::{PolicyEntry, Pushes};

/// An entry that this node has failed to adopt is tried again after this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The wait grows by this many times what the failed attempt has cost.
const RETRY_COST_FACTOR: u32 = 10;

/// A value with its sequence number in the state stream, which is 0 if it is not there.
#[derive(Clone, Default)]
pub(crate) struct Sequenced<T> {
    pub sequence: u64,
    pub value: T,
}

/// What the state stream holds.
#[derive(Default)]
pub(crate) struct Entries {
    pub drains: BTreeMap<DrainTarget, DrainVersions>,
    /// By service.
    pub policies: HashMap<String, Sequenced<Arc<PolicyEntry>>>,
    pub pushes: Sequenced<Pushes>,
    /// By zone. Keys that this node cannot decrypt are none.
    pub keys: HashMap<String, Sequenced<Option<KeyHistory>>>,
    /// The nodes whose heartbeats it has. Each had read the whole stream when it stored one.
    pub nodes: HashSet<String>,
    /// The sequence number of the last message that was read.
    pub last_read: u64,
    /// Grows whenever `policies` or `pushes` changes.
    pub revision: u64,
}

impl Entries {
    pub fn set_pushes(&mut self, sequence: u64, pushes: Pushes) {
        self.pushes = Sequenced { sequence, value: pushes };
        self.revision += 1;
    }

    pub fn set_policy(&mut self, sequence: u64, entry: PolicyEntry) {
        self.policies.insert(entry.service.clone(), Sequenced { sequence, value: Arc::new(entry) });
        self.revision += 1;
    }

    /// Takes pushes that the stream has stored, but may not have delivered yet.
    pub fn set_pushes_if_newer(&mut self, sequence: u64, pushes: Pushes) {
        if self.pushes.value.stamp.generation < pushes.stamp.generation {
            self.set_pushes(sequence, pushes);
        }
    }

    /// Takes an entry that the stream has stored, but may not have delivered yet.
    pub fn set_policy_if_newer(&mut self, sequence: u64, entry: PolicyEntry) {
        let known = self.policies.get(&entry.service);
        if known.is_none_or(|known| known.value.stamp.generation < entry.stamp.generation) {
            self.set_policy(sequence, entry);
        }
    }
}

/// The entries of the state stream, and this node's progress in reading and adopting them.
#[derive(Default)]
pub(crate) struct Ledger {
    entries: Mutex<Entries>,
    /// The last message read, whenever that was the stream's last. It is none until the whole
    /// stream has been read.
    pub caught_up: watch::Sender<Option<u64>>,
    /// The same, once the node has done what it can to follow it.
    applied: watch::Sender<Option<u64>>,
    /// Has the stream read again from its start. The copy can be wrong after the brokers have been
    /// split.
    pub reread: Notify,
    /// By subject: a service's name, or none for the pushes.
    failures: Mutex<BTreeMap<String, FailedAdoption>>,
}

struct FailedAdoption {
    /// The id in the entry's stamp.
    id: u64,
    error: String,
    retry_at: Instant,
}

impl Ledger {
    pub fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock()
    }

    /// Empties the copy, because the stream is about to be read from its start.
    pub fn reset(&self) {
        let mut entries = self.entries();
        *entries = Entries { revision: entries.revision + 1, ..Entries::default() };
        self.caught_up.send_replace(None);
        self.applied.send_replace(None);
    }

    pub fn last_read(&self) -> u64 {
        self.entries().last_read
    }

    pub fn mark_caught_up(&self) {
        self.caught_up.send_replace(Some(self.last_read()));
    }

    /// Records that the node has done what it can to follow the stream up to this message.
    pub fn mark_applied(&self, sequence: u64) {
        if self.is_complete() {
            self.applied.send_replace(Some(sequence));
        }
    }

    /// Returns whether the whole stream has been read.
    pub fn is_complete(&self) -> bool {
        self.caught_up.borrow().is_some()
    }

    /// Waits until the whole stream has been read, and returns its last sequence number.
    pub async fn until_complete(&self) -> u64 {
        let mut caught_up = self.caught_up.subscribe();
        let sequence = caught_up.wait_for(Option::is_some).await;
        sequence.ok().and_then(|sequence| *sequence).unwrap_or(0)
    }

    pub async fn until_applied(&self, sequence: u64) {
        let mut applied = self.applied.subscribe();
        let _ = applied.wait_for(|applied| *applied >= Some(sequence)).await;
    }

    /// Returns why a subject's entry has not been adopted.
    pub fn error(&self, subject: &str) -> Option<String> {
        self.failures.lock().get(subject).map(|failure| failure.error.clone())
    }

    /// Returns why some entry has not been adopted.
    pub fn first_error(&self) -> Option<String> {
        self.failures.lock().values().next().map(|failure| failure.error.clone())
    }

    /// Returns whether the entry with this id is to be tried now.
    pub fn is_due(&self, subject: &str, id: u64) -> bool {
        let failures = self.failures.lock();
        let failure = failures.get(subject);
        failure.is_none_or(|failure| failure.id != id || Instant::now() >= failure.retry_at)
    }

    pub fn record_success(&self, subject: &str) {
        self.failures.lock().remove(subject);
    }

    /// Records that an entry could not be adopted. A costly attempt is not repeated soon.
    pub fn record_failure(&self, subject: &str, id: u64, cost: Duration, error: String) {
        let mut failures = self.failures.lock();
        if failures.get(subject).is_none_or(|failure| failure.error != error) {
            tracing::error!(%error, "this node does not follow the fleet, and keeps what it has");
        }
        let retry_at = Instant::now() + RETRY_INTERVAL + RETRY_COST_FACTOR * cost;
        failures.insert(subject.into(), FailedAdoption { id, error, retry_at });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ancestry::Stamp;

    #[test]
    fn a_late_reminder_does_not_undo_a_push() {
        let pushes =
            |generation| Pushes { stamp: Stamp { generation, id: 0 }, ..Pushes::default() };
        let mut entries = Entries::default();
        entries.set_pushes_if_newer(20, pushes(2));
        entries.set_pushes_if_newer(10, pushes(1));
        assert_eq!((entries.pushes.sequence, entries.revision), (20, 1));
    }

    #[test]
    fn a_failure_delays_only_the_entry_that_failed() {
        let ledger = Ledger::default();
        ledger.record_failure("www", 1, Duration::from_secs(60), "no module".into());
        assert!(!ledger.is_due("www", 1));
        assert!(ledger.is_due("www", 2) && ledger.is_due("api", 1));

        ledger.record_success("www");
        assert_eq!(ledger.first_error(), None);
    }
}
