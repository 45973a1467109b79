//! The caching forwarder: the `[forward]` section.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::network::Network;

const DAY: u32 = 86_400;

/// The settings of the forwarder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forward {
    /// Each domain with its upstream resolvers. The root matches every other name.
    pub routes: Vec<(Name, Vec<SocketAddr>)>,
    /// The client networks that may use the forwarder.
    pub allow: Vec<Network>,
    pub cache: CacheSettings,
    /// The addresses on which prefetch hints are received.
    pub hints: Vec<SocketAddr>,
    /// The addresses on which intercepted queries are received.
    pub intercept: Vec<SocketAddr>,
}

/// The settings of the forwarder's cache. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CacheSettings {
    /// The size of the cache.
    pub bytes: usize,
    pub max_ttl: u32,
    pub max_negative_ttl: u32,
    /// How long an expired answer may be served while no upstream replies (RFC 8767).
    pub stale: u32,
    /// Whether names that are likely to be queried next are prefetched.
    pub predict: bool,
    /// The most predicted and hinted lookups per second.
    pub budget: u32,
    /// The memory for what prediction has learned.
    pub predict_bytes: usize,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            bytes: 64_000_000,
            max_ttl: DAY,
            max_negative_ttl: 3600,
            stale: DAY,
            predict: false,
            budget: 100,
            predict_bytes: 32_000_000,
        }
    }
}

impl Forward {
    /// Returns settings that allow no client and use almost no memory.
    pub fn disabled() -> Self {
        Self {
            routes: Vec::new(),
            allow: Vec::new(),
            hints: Vec::new(),
            intercept: Vec::new(),
            cache: CacheSettings { bytes: 100_000, ..CacheSettings::default() },
        }
    }
}
