//! The requests and responses of `windrose clusters`.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClusterList {
    pub clusters: Vec<ClusterStatus>,
    pub spares: Vec<SpareStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClusterStatus {
    /// The resolver's /24 or /48.
    pub resolver: String,
    pub prefixes: usize,
    pub confidence: Option<f64>,
    /// When the resolver was found to ignore TTLs.
    pub blacklisted: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SpareStatus {
    pub service: String,
    pub endpoint: String,
    pub address: IpAddr,
    pub state: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClusterPrefix {
    pub prefix: String,
    pub resolver: String,
    pub confidence: Option<f64>,
    pub seen: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClusterQuery {
    pub client: Option<IpAddr>,
}
