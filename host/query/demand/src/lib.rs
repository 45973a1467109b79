//! Estimates the requests that DNS caching hides: how many each client group sends, and how many
//! the answers so far will bring to each endpoint.
//!
//! This crate does no I/O, so the simulator runs the same estimator as the server.

#![forbid(unsafe_code)]

mod decay;
mod endpoint;
mod estimator;
mod group;

pub use estimator::DemandEstimator;
