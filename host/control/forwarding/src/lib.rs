//! Starts and configures the forwarder, saves what its prefetcher has learnt, and answers questions
//! about its cache.

#![forbid(unsafe_code)]

mod cache;
mod forwarding;

pub use forwarding::{Forwarding, StagedForwarder};
