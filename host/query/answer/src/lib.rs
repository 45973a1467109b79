//! Decides what to do with a query, and encodes the reply. This crate does no I/O, and does not
//! allocate on the query path.
//!
//! [`Responder::respond`] takes a [`Request`] and returns an [`Action`] for the caller to perform.

#![forbid(unsafe_code)]

mod action;
mod challenges;
mod cookies;
mod counters;
mod lookup;
mod notify;
mod outcome;
mod partitions;
mod rate_limit;
mod recursion;
mod reflector;
mod request;
mod responder;
mod snapshot;
mod subzone;
pub mod wrapper;

pub use action::{Action, SteeredBy};
pub use challenges::{CHALLENGE_LABEL, Challenges};
pub use cookies::Cookies;
pub use counters::Counters;
pub use notify::Notices;
pub use outcome::Outcome;
pub use partitions::{Owner, Partitions};
pub use rate_limit::Limiter;
pub use request::{Ingress, Request, Transport};
pub use responder::{Responder, room};
pub use snapshot::{Board, Snapshot};
pub use subzone::Tier;
