//! The result of a steering decision.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use windrose_policy::Picks;

/// The kind of reply that a decision calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The choice has at least one endpoint.
    Answer,
    /// The address family is drained. The choice's TTL limits the negative caching time.
    NoData,
    /// No endpoint is eligible.
    ServFail,
}

/// How the endpoints of a choice were picked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reason {
    /// The live policy picked them.
    #[default]
    Policy,
    /// The live policy picked among endpoints that are down or are fallbacks.
    AllDown,
    /// A trial's candidate picked them.
    Canary,
    /// A `[[client]]` rule pinned the client to their site.
    Pinned,
    /// The client group has an affinity entry for the endpoint.
    Persistent,
    /// The host picked them, because the policy failed or is in backoff.
    Fault,
}

impl Reason {
    /// Returns the name used in the query log.
    pub fn label(self) -> &'static str {
        match self {
            Self::Policy => "policy",
            Self::AllDown => "all_down",
            Self::Canary => "canary",
            Self::Pinned => "pinned",
            Self::Persistent => "persistent",
            Self::Fault => "fault",
        }
    }
}

/// The endpoints and TTL that a decision chose.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// Indices into the service's endpoints: either one host name, or addresses of one family.
    pub endpoints: Picks,
    pub ttl: u32,
    pub reason: Reason,
    /// The ECS scope prefix length. 0 means that the choice is valid for all clients.
    pub ecs_scope: u8,
    /// A spare address to send in place of the first endpoint's own address.
    pub spare: Option<IpAddr>,
    /// The addresses of the first endpoint, if it is a flattened host name.
    pub addresses: ArrayVec<IpAddr, 16>,
    /// Whether a policy read latency to make this choice for a real client.
    pub used_latency: bool,
}
