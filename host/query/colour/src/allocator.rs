//! What the two ways of assigning spare addresses have in common.

use std::collections::HashSet;

use windrose_model::Network;
use windrose_steer::{ColourAssignments, EndpointState};

use crate::Clusters;

/// The most resolvers that one service's allocator tracks.
pub(crate) const MAX_RESOLVERS: usize = 500_000;

/// The index of an endpoint, and the index of one of its spare addresses.
pub type SpareId = (u16, u8);

/// An answer that was given to a resolver which sends no ECS option.
#[derive(Clone, Copy)]
pub struct ObservedAnswer {
    pub resolver: u64,
    pub endpoint: u16,
    /// Whether a spare address replaced the endpoint's own.
    pub is_coloured: bool,
    pub ttl: u32,
}

/// How a spare address is being used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SpareUsage {
    Free,
    /// It is unused until the clients of its last resolver have stopped coming.
    Quarantined,
    /// It is leased to this resolver.
    Leased(u64),
    /// It is in a round of hierarchical colouring: the round's number from 1, and the total.
    Round(usize, usize),
}

/// Assigns one service's spare addresses to resolvers.
pub trait ColourAllocator: Send {
    /// Records an answer that a resolver was given.
    fn record_answer(&mut self, answer: ObservedAnswer, now: u64, clusters: &Clusters);

    /// Records that an access log shows requests from `client` to a spare address.
    fn record_requests(
        &mut self,
        spare: SpareId,
        client: Network,
        requests: u32,
        now: u64,
        clusters: &mut Clusters,
    );

    /// Advances time, and returns whether [`Self::assignments`] has changed.
    fn tick(&mut self, states: &[EndpointState], now: u64, clusters: &mut Clusters) -> bool;

    /// Returns the spare address that each coloured resolver is to be given.
    fn assignments(&self) -> ColourAssignments;

    /// Returns how a spare address is being used.
    fn usage(&self, spare: SpareId) -> SpareUsage;
}

/// The resolvers that have sent a query.
///
/// A resolver counts only from its second query on, which most spoofed sources never send.
#[derive(Default)]
pub(crate) struct SeenResolvers(HashSet<u64>);

impl SeenResolvers {
    /// Records a query, and returns whether the resolver had sent one before.
    pub(crate) fn is_repeat(&mut self, resolver: u64) -> bool {
        if self.0.len() >= MAX_RESOLVERS {
            self.0.clear();
        }
        !self.0.insert(resolver)
    }
}
