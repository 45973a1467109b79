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

pub use cache::{Cache, CacheCounters};
pub use entry::{Entry, STALE_TTL};
pub use frontend::{CacheFrontend, Hit, HitQueue, PendingQuery};
pub use key::{EcsKey, Key, Variant};
pub use prefetch::{PrefetchRecord, Prefetcher};
pub use writer::CacheWriter;
