//! `[cookies]` and `[rate_limit]`

use serde::{Deserialize, Serialize};

use crate::network::Network;
use crate::secret::Secret;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cookies {
    /// Of 16 bytes each. The first makes cookies, and all are accepted. None stands for one of the server's own.
    pub secrets: Vec<Secret>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RateLimit {
    /// Replies a second to one network.
    pub rate: u32,
    /// One in so many of the replies beyond it is sent truncated; none for 0.
    pub slip: u32,
    /// The lengths of a network, for IPv4 and IPv6.
    pub prefixes: [u8; 2],
    pub exempt: Vec<Network>,
}
