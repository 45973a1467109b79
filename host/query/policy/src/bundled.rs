//! The policies that ship in the binary, built from `policies/` by `policies/build`.

use crate::Role;

/// A policy that is compiled into the binary.
pub struct Bundled {
    pub name: &'static str,
    pub role: Role,
    /// A one-line description of what the policy chooses.
    pub summary: &'static str,
    pub wasm: &'static [u8],
}

macro_rules! bundled {
    ($($name:literal, $role:ident, $summary:literal;)*) => {
        &[$(Bundled {
            name: $name,
            role: Role::$role,
            summary: $summary,
            wasm: include_bytes!(concat!("../../../../policies/dist/", $name, ".wasm")),
        }),*]
    };
}

/// All bundled policies, in the order in which they are listed to users.
pub const ALL: &[Bundled] = bundled! {
    "weighted", Select, "at random, in proportion to weight";
    "round-robin", Select, "each endpoint in turn";
    "failover", Select, "the first listed endpoint that is up";
    "hash", Select, "one endpoint for each client group, consistent and weighted";
    "least-load", Select, "the endpoints with the lowest load";
    "nearest", Select, "the site that is closest to the client";
    "geo-map", Select, "the sites that you list for the client's network, country or continent";
    "fastest", Select, "the site with the lowest RTT to the client";
    "score", Select, "the lowest sum of latency, load, loss, bandwidth and cost";
    "balanced", Select, "the endpoint with the most capacity left after earlier answers";
    "dal", Select, "the endpoint that has been sent the fewest requests";
    "mrl", Select, "the endpoint with the fewest requests still to come";
    "adaptive-ttl", Ttl, "a short TTL for a busy client group, and a long one for a quiet one";
    "variable-ttl", Ttl, "a shorter TTL for each endpoint that is in alarm";
    "health-ttl", Ttl, "a short TTL while an endpoint is down or about to change state";
};

/// Finds a bundled policy by name, ignoring case.
pub fn find(name: &str) -> Option<&'static Bundled> {
    ALL.iter().find(|policy| policy.name.eq_ignore_ascii_case(name))
}
