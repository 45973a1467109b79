//! Response rate limiting (RRL): the `[rate_limit]` section.

use serde::{Deserialize, Serialize};

use crate::network::Network;

/// The settings for RRL.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RateLimit {
    /// The most replies per second to one network.
    pub rate: u32,
    /// One in this many replies over the limit is sent truncated. With 0, all are dropped.
    pub slip: u32,
    /// The prefix lengths that define a network, for IPv4 and for IPv6.
    pub prefixes: [u8; 2],
    /// The networks that are never limited.
    pub exempt: Vec<Network>,
}

impl Default for RateLimit {
    fn default() -> Self {
        let loopback = ["127.0.0.0/8", "::1"].into_iter().flat_map(str::parse).collect();
        Self { rate: 1000, slip: 2, prefixes: [24, 56], exempt: loopback }
    }
}
