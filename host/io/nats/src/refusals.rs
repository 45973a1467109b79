//! Remembers why JetStream refuses a stream or its messages, for `status`.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::streams::StreamKind;

/// Whatever is refused is retried sooner than this, for as long as it is needed.
const EXPIRY: Duration = Duration::from_secs(10);

/// What JetStream has been asked to do with a stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Operation {
    Open,
    Resize,
    Publish,
}

/// The latest refusal of each operation on each stream, with its time.
type Latest = BTreeMap<(StreamKind, Operation), (String, Instant)>;

#[derive(Default)]
pub(crate) struct Refusals(Mutex<Latest>);

impl Refusals {
    /// Records a refusal, and logs it unless it is a repeat.
    pub fn record(&self, stream: StreamKind, operation: Operation, cause: String) {
        let mut latest = self.current();
        if !latest.contains_key(&(stream, operation)) {
            tracing::warn!(%cause, "{}", stream.consequence(operation));
        }
        latest.insert((stream, operation), (cause, Instant::now()));
    }

    pub fn clear(&self, stream: StreamKind, operation: Operation) {
        self.current().remove(&(stream, operation));
    }

    pub fn contains(&self, stream: StreamKind, operation: Operation) -> bool {
        self.current().contains_key(&(stream, operation))
    }

    /// Returns a line for each, with what follows from it.
    pub fn describe(&self) -> Vec<String> {
        let latest = self.current();
        let lines = latest.iter().map(|(&(stream, operation), (cause, _))| {
            format!("{}: {cause}", stream.consequence(operation))
        });
        lines.collect()
    }

    fn current(&self) -> MutexGuard<'_, Latest> {
        let mut latest = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // A resize is retried only when the stream is next opened.
        latest.retain(|&(_, operation), (_, at)| {
            operation == Operation::Resize || at.elapsed() < EXPIRY
        });
        latest
    }
}

impl StreamKind {
    fn consequence(self, operation: Operation) -> &'static str {
        match self {
            _ if operation == Operation::Resize => "`storage` is not in force",
            Self::State => "drains, policies, pushes and keys are not stored for the fleet",
            Self::Recent => "heartbeats and check results are not stored for the fleet",
            Self::Clients => "persistence, latency and clusters are not shared with the fleet",
            Self::History => "the history is not shared with the fleet",
        }
    }
}
