//! Health checks and latency probes. A [`Probe`] tries one endpoint again and again, and judges it
//! by the results. A [`Surveyor`] measures the way to resolvers.

#![forbid(unsafe_code)]

mod attempt;
mod counter;
mod dns;
mod health;
mod http;
mod icmp;
mod machine;
mod prometheus;
mod round_trip;
mod schedule;
mod snmp;
mod survey;
mod text;
mod tls;

pub use attempt::{Target, resolve as resolve_host};
pub use dns::{Asking, ask};
pub use health::Health;
pub use http::describe as describe_http_error;
pub use schedule::{Probe, Prober};
pub use survey::{Finding, Survey, Surveyor};
pub use text::printable;
pub use tls::{Trust, tls_provider};
