//! The bodies that concern the forwarder's cache.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Counts are since the start.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CacheStatus {
    pub entries: u64,
    pub bytes: u64,
    pub max_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    /// Of entries that had not expired.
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

/// The counts take in hints.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PredictionStatus {
    pub enabled: bool,
    /// While the cache is evicting entries that have not expired.
    pub paused: bool,
    pub made: u64,
    pub used: u64,
    pub wasted: u64,
    /// The questions in its tables, and the memory that they take.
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
    /// The clients that it holds for.
    pub subnet: Option<String>,
    /// Where an intercepted query was going.
    pub server: Option<IpAddr>,
    pub rcode: String,
    /// Negative once it has expired.
    pub seconds_left: i64,
    /// As lines of a zone file.
    pub records: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Flush {
    /// With all under it; none for everything.
    pub name: Option<String>,
    pub by: Option<String>,
}
