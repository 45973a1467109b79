//! The inputs of a decision, and a record of what the policy used.

use std::sync::Arc;

use arrayvec::ArrayVec;
use strum::{IntoStaticStr, VariantArray};
use windrose_clients::{Client, ClientDb, LookupContext};

use crate::{Family, Pool, limits};

/// The chosen endpoints, as distinct positions in a pool.
pub type Picks = ArrayVec<u16, { limits::MAX_PICKS }>;

/// The inputs for choosing one reply's endpoints and TTL.
#[derive(Clone)]
pub struct Decision<'a> {
    pub family: Family,
    /// The eligible endpoints, of which there are from 1 to 65,535.
    pub pool: &'a Pool,
    /// The pool's version. It is never 0, and differs from every earlier one of the service.
    pub version: u64,
    /// A monotonic time in milliseconds.
    pub now: u64,
    pub client: Client,
    pub client_db: &'a Arc<ClientDb>,
    /// Whether this is a real client's query, so that a missing RTT is worth a latency probe.
    pub is_real_query: bool,
    /// A hash salt that distinguishes this service from others.
    pub salt: u64,
}

impl Decision<'_> {
    #[inline]
    pub(crate) fn lookup_context(&self) -> LookupContext {
        LookupContext {
            now_ms: self.now,
            salt: self.salt,
            is_ipv6: self.family == Family::Ipv6,
            has_down_endpoint: self.pool.down > 0,
            may_probe: self.is_real_query,
        }
    }

    /// Returns the key of this service, address family and client group in the host's tables.
    #[inline]
    pub fn key(&self) -> u64 {
        self.client.salted_key(self.salt) ^ self.family as u64
    }
}

/// What one call into a policy used.
#[derive(Clone, Copy, Debug, Default)]
pub struct CallUsage {
    /// The facts that the policy read.
    pub facts_read: Facts,
    /// The ECS scope prefix length that follows from those facts.
    pub scope: u8,
    pub fuel: u64,
}

/// Something that a policy can read about the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Fact {
    Group,
    Location,
    Country,
    Continent,
    Asn,
    Latency,
    Demand,
    Previous,
}

impl Fact {
    /// Returns the name of the import that reads this fact.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// A set of [`Fact`]s.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts(u8);

impl Facts {
    #[inline]
    pub(crate) fn insert(&mut self, fact: Fact) {
        self.0 |= 1 << fact as u8;
    }

    #[inline]
    pub fn contains(self, fact: Fact) -> bool {
        self.0 & (1 << fact as u8) != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Fact> {
        Fact::VARIANTS.iter().copied().filter(move |&fact| self.contains(fact))
    }
}
