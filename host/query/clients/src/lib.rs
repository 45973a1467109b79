//! What is known about clients: where they are, their RTT to each site, and which endpoint they
//! were given. This crate does no I/O, and nothing that a worker reads takes a lock.
//!
//! A [`ClientDb`] holds all of it for one configuration. A policy reads it through a
//! [`ClientLookup`], which derives the ECS scope from what was read.

#![forbid(unsafe_code)]

mod affinity;
mod client;
mod confidence;
mod db;
mod demand;
mod geo;
mod last_endpoint;
mod latency;
mod lookup;
mod probing;
mod range_map;
mod rules;
mod table;

pub use affinity::{Persistence, Tie};
pub use client::{Client, Origin, group_network, hash_ipv6, latency_group, scramble};
pub use confidence::Confidences;
pub use db::World;
pub use demand::{Answer, Demand, Demands};
pub use geo::Geo;
pub use last_endpoint::Recent;
pub use latency::{Figure, Latencies, Reach};
pub use lookup::{Inquiry, Occasion, RoundTrip};
pub use probing::{Request, is_public};
pub use range_map::Spans;
pub use table::{AtomicTable, Row, join_word, split_word};
