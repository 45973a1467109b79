//! The forwarder's statistics.

use std::sync::atomic::AtomicU64;

/// The index in [`Counters::intercepted`] of the queries that went through the cache.
pub(crate) const INTERCEPTED_CACHED: usize = 0;
/// The index in [`Counters::intercepted`] of the queries that were relayed unchanged.
pub(crate) const INTERCEPTED_RELAYED: usize = 1;

/// What the forwarder has done since it started.
#[derive(Default)]
pub struct Counters {
    /// The replies that it sent, by RCODE.
    pub replies: [AtomicU64; 6],
    /// The clients that waited for an upstream and then got a stale answer.
    pub stale: AtomicU64,
    /// The queries for which there was no room.
    pub dropped: AtomicU64,
    /// The datagrams that did not match the query which their socket had sent.
    pub mismatched: AtomicU64,
    /// The queries that were refused as forwarding loops.
    pub loops: AtomicU64,
    /// The hints that were accepted.
    pub hints: AtomicU64,
    /// The intercepted queries that went through the cache, and those that were relayed unchanged.
    pub intercepted: [AtomicU64; 2],
}
