//! `[forward]`

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::network::Network;

const DAY: u32 = 86_400;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forward {
    /// Each domain with its upstreams. The root stands for all others.
    pub routes: Vec<(Name, Vec<SocketAddr>)>,
    pub allow: Vec<Network>,
    pub caching: CacheSettings,
    pub hints: Vec<SocketAddr>,
    pub intercept: Vec<SocketAddr>,
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CacheSettings {
    pub bytes: usize,
    pub max_ttl: u32,
    pub max_negative_ttl: u32,
    /// How long after its end an answer may be given while no upstream answers.
    pub stale: u32,
    pub predict: bool,
    /// Predicted and hinted look-ups a second.
    pub budget: u32,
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
    /// It serves nobody, and holds next to nothing.
    pub fn disabled() -> Self {
        let (routes, allow, hints, intercept) = Default::default();
        Self {
            routes,
            allow,
            hints,
            intercept,
            caching: CacheSettings { bytes: 100_000, ..CacheSettings::default() },
        }
    }
}
