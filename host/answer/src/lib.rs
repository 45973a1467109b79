//! Turns query bytes into reply bytes. There is no I/O here, and no allocation.

#![forbid(unsafe_code)]

mod additional;
mod counters;
mod lookup;
mod mirror;
mod reflection;
mod responder;
mod snapshot;

pub use counters::{Counters, Outcome};
pub use responder::{Request, Responder, Transport};
pub use snapshot::{Board, Snapshot};
