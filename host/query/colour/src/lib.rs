//! Finds out which resolver each client uses (Bestavros and Mehrotra). A resolver is given a spare
//! address of a web server, and whoever then comes to that address is its client. There is no I/O
//! here. Times are milliseconds since 1970, and a resolver is known by its group.

#![forbid(unsafe_code)]

mod clusters;
mod leases;
mod rounds;

use std::collections::HashSet;

pub use clusters::{Clusters, Lesson, Resolver};
use windrose_model::{Colouring, Network, Service};
use windrose_steer::{EndpointState, Tints};

/// Of those that a service keeps anything about.
const RESOLVERS: usize = 500_000;

/// An endpoint's index, and that of one of its spare addresses.
pub type Spare = (u16, u8);

/// An answer to a resolver that sends no subnets.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub resolver: u64,
    pub endpoint: u16,
    pub is_coloured: bool,
    pub ttl: u32,
}

/// What a spare address is doing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Use {
    Free,
    Resting,
    Leased(u64),
    /// In this round, of so many.
    Round(usize, usize),
}

/// Hands out one service's spare addresses.
pub trait Colourist: Send {
    fn see_answer(&mut self, sighting: Sighting, now: u64, clusters: &Clusters);
    /// A log has shown requests from `client` at a spare address.
    fn see_visits(
        &mut self,
        spare: Spare,
        client: Network,
        requests: u32,
        now: u64,
        clusters: &mut Clusters,
    );
    /// Lets time pass. Returns whether [`Self::tints`] has changed.
    fn tick(&mut self, states: &[EndpointState], now: u64, clusters: &mut Clusters) -> bool;
    fn tints(&self) -> Tints;
    fn use_of(&self, spare: Spare) -> Use;
}

/// It is not known who holds the addresses from before, so they begin in quarantine.
pub fn colourist(service: &Service, settings: Colouring, now: u64) -> Box<dyn Colourist> {
    let counts: Vec<_> = service.pool.endpoints.iter().map(|it| it.spares.len()).collect();
    match settings.is_hierarchical {
        false => Box::new(leases::Leases::new(&counts, settings, now)),
        true => Box::new(rounds::Rounds::new(&counts, settings, now)),
    }
}

/// A resolver counts from its second query on, which most made-up sources never send.
#[derive(Default)]
struct Acquaintances(HashSet<u64>);

impl Acquaintances {
    fn has_met(&mut self, resolver: u64) -> bool {
        if self.0.len() >= RESOLVERS {
            self.0.clear();
        }
        !self.0.insert(resolver)
    }
}

fn millis(time: std::time::Duration) -> u64 {
    time.as_millis() as u64
}
