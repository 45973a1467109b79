//! What is known about clients: where they are, how far from each site, and which endpoint they
//! were given. There is no I/O here, and nothing that a core reads takes a lock.
//!
//! A [`World`] holds it all for one configuration. A policy learns of it through an [`Inquiry`],
//! which keeps the client-subnet scope of whatever was read.

#![forbid(unsafe_code)]

mod client;
mod confidences;
mod demands;
mod geo;
mod inquiry;
mod latencies;
mod persistence;
mod probing;
mod recent;
mod rules;
mod spans;
mod table;
mod world;

pub use client::{Client, Origin, group_network, latency_group, scramble};
pub use confidences::Confidences;
pub use demands::{Answer, Demand, Demands};
pub use geo::Geo;
pub use inquiry::{Inquiry, Occasion, RoundTrip};
pub use latencies::{Figure, Latencies, Reach};
pub use persistence::{Persistence, Tie};
pub use probing::{Request, is_public};
pub use recent::Recent;
pub use spans::Spans;
pub use table::{Row, Table, join, split};
pub use world::World;
