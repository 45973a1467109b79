//! The forwarder's cache, and the prediction of what it will be asked. There is no I/O here: times are
//! milliseconds on a clock that is passed in.
//!
//! Cores read the [`Cache`] without a lock. One thread writes it, through the [`Keeper`], and learns from
//! the queries with a [`Foresight`].

#![forbid(unsafe_code)]

mod cache;
mod chain;
mod entry;
mod foresight;
mod front;
mod keeper;
mod key;

pub use cache::{Cache, Counts};
pub use entry::{Entry, STALE_TTL};
pub use foresight::{Foresight, Lesson};
pub use front::{Front, Pending, Sightings};
pub use keeper::Keeper;
pub use key::{Key, Subnet, Variant};
