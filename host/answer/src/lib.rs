//! Turns query bytes into reply bytes. There is no I/O here, and no allocation.

#![forbid(unsafe_code)]

mod additional;
mod counters;
mod lookup;
mod mirror;
mod partitions;
mod recursion;
mod reflection;
mod responder;
mod snapshot;
mod tiers;
pub mod wrapper;

pub use counters::{Counters, Outcome};
pub use partitions::{Owner, Partitions};
pub use responder::{Proxying, Request, Responder, Transport, room};
pub use snapshot::{Board, Snapshot};
pub use tiers::Tier;
