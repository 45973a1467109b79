//! Measures a resolver's RTT to a site by means of the resolver's own queries.
//!
//! The name server answers a query with a CNAME into the site's zone. There a [`SiteReflector`]
//! sends the resolver straight back to the site, and the gap between the two queries is one RTT.
//! This crate does no I/O.

#![forbid(unsafe_code)]

mod reflector;
mod scheduler;
mod state;
mod token;
mod tracker;

pub use reflector::{ReflectorAction, ReflectorConfig, ReflectorState, Sample, SiteReflector};
pub use scheduler::{ReflectionBudget, ReflectionScheduler, ReflectionSite, ReflectorHost};
pub use state::ReflectionState;
pub use token::{Label, Token};
pub use tracker::{ReflectionResult, ReflectionTracker};
