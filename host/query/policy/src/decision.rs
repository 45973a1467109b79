//! What goes into a decision, and what is learnt while making it.

use std::sync::Arc;

use arrayvec::ArrayVec;
use windrose_clients::{Client, Occasion, World};

use crate::{Family, Pool, limits};

/// Distinct positions in a pool.
pub type Picks = ArrayVec<u16, { limits::PICKS }>;

#[derive(Clone)]
pub struct Decision<'a> {
    pub family: Family,
    /// Holds from 1 to 65,535 endpoints.
    pub pool: &'a Pool,
    /// Differs from every earlier version of the service's pools, and from 0.
    pub version: u64,
    /// Milliseconds; never goes back.
    pub now: u64,
    pub client: Client,
    pub world: &'a Arc<World>,
    /// Whether a client is really asking, so that what its policies want to know is worth a probe.
    pub is_real: bool,
    /// Sets the service apart from others.
    pub salt: u64,
}

impl Decision<'_> {
    #[inline]
    pub(crate) fn occasion(&self) -> Occasion {
        let (is_ipv6, has_failure) = (self.family == Family::Ipv6, self.pool.down > 0);
        Occasion {
            now_ms: self.now,
            salt: self.salt,
            is_ipv6,
            has_failure,
            may_probe: self.is_real,
        }
    }

    /// What the host's tables know this family of the service, and the client group, by.
    #[inline]
    pub fn key(&self) -> u64 {
        self.client.salted_key(self.salt) ^ self.family as u64
    }
}

/// What a call has used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub read: Facts,
    /// The client-subnet scope that follows from what was read.
    pub scope: u8,
    pub fuel: u64,
}

/// Something that a policy can ask about the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    const ALL: [Self; 8] = {
        use Fact::*;
        [Group, Location, Country, Continent, Asn, Latency, Demand, Previous]
    };

    /// The name of its import.
    pub fn name(self) -> &'static str {
        ["group", "location", "country", "continent", "asn", "latency", "demand", "previous"]
            [self as usize]
    }
}

/// A set of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts(u8);

impl Facts {
    #[inline]
    pub(crate) fn insert(&mut self, fact: Fact) {
        self.0 |= 1 << fact as u8;
    }

    #[inline]
    pub fn contains(self, fact: Fact) -> bool {
        self.0 & 1 << fact as u8 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Fact> {
        Fact::ALL.into_iter().filter(move |&fact| self.contains(fact))
    }
}
