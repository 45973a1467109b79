//! Keeps secondary zones current, by their SOA's timers and by NOTIFY (RFC 1034 §4.3.5).

#![forbid(unsafe_code)]

mod refresh;
mod schedule;
mod secondaries;

pub use secondaries::Secondaries;
