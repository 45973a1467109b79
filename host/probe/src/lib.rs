//! Health checks. A [`Probe`] tries one endpoint again and again, and judges it by the results.

#![forbid(unsafe_code)]

mod attempt;
mod health;
mod http;
mod schedule;
mod tls;

pub use attempt::Target;
pub use health::Health;
pub use schedule::{Probe, Prober, Timing};
pub use tls::Trust;
