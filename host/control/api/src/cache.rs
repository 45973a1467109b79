//! The requests and responses for the forwarder's cache.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The state of the cache, with counts since the server started.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CacheStatus {
    pub entries: u64,
    pub bytes: u64,
    pub max_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    /// How many entries were evicted before they had expired.
    pub evictions: u64,
    pub upstreams: Vec<UpstreamStatus>,
    pub predictions: PredictionStatus,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct UpstreamStatus {
    pub address: SocketAddr,
    pub up: bool,
    pub round_trip_ms: Option<f64>,
    pub answered: u64,
    pub unanswered: u64,
    pub last_error: Option<String>,
}

/// The state of prefetching. The counts include hints.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PredictionStatus {
    pub enabled: bool,
    /// Whether prefetching is paused, because the cache is evicting unexpired entries.
    pub paused: bool,
    pub made: u64,
    pub used: u64,
    pub wasted: u64,
    /// The number of questions in the prefetcher's tables. `bytes` is the memory that they take.
    pub questions: usize,
    pub bytes: usize,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CacheQuery {
    pub name: String,
    #[serde(rename = "type")]
    pub record_type: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CacheEntry {
    pub name: String,
    #[serde(rename = "type")]
    pub record_type: String,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
    /// The ECS network that the entry is valid for.
    pub subnet: Option<String>,
    /// The server that an intercepted query was addressed to.
    pub server: Option<IpAddr>,
    pub rcode: String,
    /// The remaining TTL. It is negative once the entry has expired.
    pub seconds_left: i64,
    /// The records, as lines of a zone file.
    pub records: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Flush {
    /// The domain to flush, with its subdomains. Without one, the whole cache is flushed.
    pub name: Option<String>,
    pub by: Option<String>,
}
