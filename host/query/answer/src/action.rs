//! What the caller of the responder must do with a request.

use windrose_steer::Reason;

use crate::{Outcome, PartitionOwner};

/// The responder's decision for one request. Lengths refer to the caller's reply buffer.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub enum Action {
    /// Send the first `length` bytes of the buffer to the client.
    Reply { length: usize, outcome: Outcome, steered_by: Option<SteeredBy> },
    /// Send nothing.
    Drop(Outcome),
    /// Proxy the query to the node that owns the client's partition.
    Proxy(PartitionOwner),
    /// Pass the query to the forwarder, which will reply. If `partial_length` is not 0, the buffer
    /// holds a reply from our zones that ends in a CNAME for the forwarder to follow.
    Forward { partial_length: usize },
    /// Pass the request in again once this service is no longer
    /// [deferred](windrose_steer::Service::is_deferred). It has not been handled, so do not count
    /// it.
    Defer { service_index: u32 },
}

/// The service that a query reached, and how its endpoints were picked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SteeredBy {
    /// An index into [`crate::Snapshot::services`].
    pub service_index: u32,
    pub reason: Reason,
}

impl Action {
    /// Returns the outcome under which the request is counted and logged.
    #[inline]
    pub fn outcome(&self) -> Outcome {
        match *self {
            Self::Reply { outcome, .. } | Self::Drop(outcome) => outcome,
            Self::Proxy(_) => Outcome::Proxied,
            Self::Forward { .. } => Outcome::Forwarded,
            Self::Defer { .. } => Outcome::Ignored,
        }
    }

    /// Returns the length of the reply to send now, or 0 if there is none.
    #[inline]
    pub fn reply_len(&self) -> usize {
        match *self {
            Self::Reply { length, .. } => length,
            Self::Drop(_) | Self::Proxy(_) | Self::Forward { .. } | Self::Defer { .. } => 0,
        }
    }
}
