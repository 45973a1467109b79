//! Finds out which resolver each client uses, by the method of Bestavros and Mehrotra.
//!
//! A resolver is given a spare address of a web server, and whoever then connects to that address
//! is its client. This crate does no I/O. Times are Unix milliseconds unless stated otherwise, and
//! a resolver is identified by its group.

#![forbid(unsafe_code)]

mod allocator;
mod clusters;
mod leases;
mod rounds;
mod time;

pub use allocator::{ColourAllocator, ObservedAnswer, SpareId, SpareUsage};
pub use clusters::{ClusterUpdate, Clusters, ResolverRecord};
use windrose_model::{Colouring, Service};

/// Creates the allocator that the settings call for.
///
/// It is not known which resolvers still hold the spare addresses, so all start in quarantine.
pub fn new_allocator(service: &Service, settings: Colouring, now: u64) -> Box<dyn ColourAllocator> {
    let spare_counts: Vec<_> =
        service.pool.endpoints.iter().map(|endpoint| endpoint.spares.len()).collect();

    if settings.is_hierarchical {
        Box::new(rounds::RoundAllocator::new(&spare_counts, settings, now))
    } else {
        Box::new(leases::LeaseAllocator::new(&spare_counts, settings, now))
    }
}
