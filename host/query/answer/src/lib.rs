//! Turns query bytes into reply bytes. There is no I/O here, and no allocation.

#![forbid(unsafe_code)]

mod additional;
mod challenges;
mod cookies;
mod counters;
mod limiter;
mod lookup;
mod mirror;
mod notify;
mod partitions;
mod recursion;
mod reflection;
mod responder;
mod signing;
mod snapshot;
mod tiers;
pub mod wrapper;

pub use challenges::{CHALLENGE_LABEL, Challenges};
pub use cookies::Cookies;
pub use counters::{Counters, Outcome};
pub use limiter::Limiter;
pub use notify::Notices;
pub use partitions::{Owner, Partitions};
pub use responder::{Proxying, Request, Responder, Transport, room};
pub use snapshot::{Board, Snapshot};
pub use tiers::Tier;
