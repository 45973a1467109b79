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
pub use challenges::{CHALLENGE_LABEL, ChallengeRecords};
pub use cookies::CookieSecrets;
pub use counters::WorkerCounters;
pub use notify::NotifyHandler;
pub use outcome::Outcome;
pub use partitions::{PartitionOwner, Partitions};
pub use rate_limit::RateLimiter;
pub use request::{Ingress, Request, Transport};
pub use responder::{Responder, max_reply_len};
pub use snapshot::{SharedState, Snapshot};
pub use subzone::SteeredSubzone;
