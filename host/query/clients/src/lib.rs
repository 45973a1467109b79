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
mod geo_record;
mod last_endpoint;
mod latency;
mod lookup;
mod probing;
mod range_map;
mod rules;
mod special_purpose;
mod table;

pub use affinity::{AffinityEntry, AffinityTable};
pub use client::{AddressSource, Client, group_network, hash_ipv6, mix64, resolver_group};
pub use confidence::ConfidenceTable;
pub use db::ClientDb;
pub use demand::{AnswerEvent, DemandEstimate, DemandTable};
pub use geo::GeoDb;
pub use last_endpoint::LastEndpointTable;
pub use latency::{LatencyTable, Reach, RttMeasurement};
pub use lookup::{ClientLookup, ClientRtt, LookupContext};
pub use probing::ProbeTarget;
pub use range_map::IpRangeMap;
pub use special_purpose::is_public;
pub use table::{AtomicTable, Row, join_word, split_word};
