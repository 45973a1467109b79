//! What is known about clients: their location, their RTT to each site, and their persistent
//! endpoints. It builds the tables that workers read, fills them, and saves them.

#![forbid(unsafe_code)]

pub mod geo;
mod latency;
mod probing;
pub mod reflection;
mod report;
mod tables;

pub use latency::{LatencyCounts, LatencyMeasurer};
pub use probing::can_probe_from;
pub use tables::{ClientTables, LATENCY_FILE, write_latencies};
