//! The forwarder's cache and prefetcher.
//!
//! Workers read the [`Cache`] without a lock. One thread writes it through the [`CacheWriter`], and
//! learns from the queries with a [`Prefetcher`]. This crate does no I/O. Times are milliseconds on
//! the caller's clock, and TTLs are seconds.

#![forbid(unsafe_code)]

mod cache;
mod entry;
mod frontend;
mod key;
mod prefetch;
mod scrub;
mod writer;

pub use cache::{Cache, Counts};
pub use entry::{Entry, STALE_TTL};
pub use frontend::{Front, Hit, HitQueue, Pending};
pub use key::{Key, Subnet, Variant};
pub use prefetch::{Foresight, Lesson};
pub use writer::Keeper;
