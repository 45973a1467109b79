//! The counters of one worker.

use windrose_steer::Counter;

use crate::Outcome;

/// Counters that only one worker writes. The alignment keeps workers on separate cache lines.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct WorkerCounters {
    /// Messages received, indexed by [`Outcome`].
    pub outcomes: [Counter; Outcome::ALL.len()],
    pub tcp_queries: Counter,
    pub tcp_accepted: Counter,
    pub tcp_closed: Counter,
    /// Connections that were closed to make room for new ones.
    pub tcp_evicted: Counter,
    /// UDP replies that could not be sent.
    pub send_errors: Counter,
    /// Queries that were answered locally because proxying them failed.
    pub proxy_fallbacks: Counter,
    /// DNSSEC signatures generated.
    pub signatures: Counter,
    /// Replies that were truncated or failed because the signing budget was spent.
    pub unsigned_replies: Counter,
    /// Queries that were lost because the responder panicked.
    pub panics: Counter,
}

impl WorkerCounters {
    /// Returns the number of messages received.
    pub fn queries(&self) -> u64 {
        self.outcomes.iter().map(Counter::get).sum()
    }
}
