//! Health checks and latency probes.
//!
//! A [`Probe`] checks one endpoint repeatedly, and derives its [`Health`] from the results. A
//! `LatencyProber` measures the RTT to resolvers.

#![forbid(unsafe_code)]

mod admission;
mod attempt;
mod counter;
mod dns;
mod health;
mod http;
mod icmp;
mod latency;
mod line_protocols;
mod prometheus;
mod rtt;
mod sanitise;
mod schedule;
mod snmp;
mod socket;
mod socket_pools;
mod system_load;
mod system_resolver;
mod timeout;
mod tls;

pub use admission::Lateness;
pub use attempt::Target;
pub use dns::{QueryMode, query_dns};
pub use health::{Health, NOT_RUN};
pub use http::describe_http_error;
pub use latency::{LatencyProbeRequest, LatencyProbeResult, LatencyProber};
pub use sanitise::printable;
pub use schedule::{InitialState, Probe, ProbeReport, Prober};
pub use socket::resolve_host;
pub use tls::TrustStore;
pub use windrose_tls::provider as tls_provider;
