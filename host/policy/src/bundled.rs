//! The policies that ship in the binary, built from `policies/` by `policies/build`.

use crate::Role;

pub struct Bundled {
    pub name: &'static str,
    pub role: Role,
    pub summary: &'static str,
    pub wasm: &'static [u8],
}

macro_rules! bundled {
    ($($name:literal, $role:ident, $summary:literal;)*) => {
        &[$(Bundled {
            name: $name,
            role: Role::$role,
            summary: $summary,
            wasm: include_bytes!(concat!("../../../policies/dist/", $name, ".wasm")),
        }),*]
    };
}

pub const ALL: &[Bundled] = bundled! {
    "weighted", Select, "at random, in proportion to weight";
    "round-robin", Select, "each endpoint in turn";
    "failover", Select, "the first listed endpoint that is up";
    "hash", Select, "one endpoint for each client group, consistent and weighted";
    "least-load", Select, "the endpoints with the lowest load";
    "health-ttl", Ttl, "a short TTL while an endpoint is down or about to change state";
};

pub fn find(name: &str) -> Option<&'static Bundled> {
    ALL.iter().find(|policy| policy.name.eq_ignore_ascii_case(name))
}
