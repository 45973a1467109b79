//! The response of `status`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{FleetStatus, ServicePolicies, TransferStatus};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub version: String,
    pub config: String,
    pub listen: Vec<String>,
    pub threads: usize,
    pub io: String,
    pub uptime_seconds: u64,
    pub queries: u64,
    /// Why the last reload was refused. It is cleared when one succeeds.
    pub reload_error: Option<String>,
    /// Problems with control tasks, late checks, signing, transfers, logs, the history or upstreams.
    pub troubles: Vec<String>,
    pub process_id: u32,
    pub fleet: Option<FleetStatus>,
    pub drained_sites: Vec<String>,
    pub zones: Vec<ZoneStatus>,
    /// The sites that have agents, measurements or a reflector.
    pub sites: Vec<SiteStatus>,
    pub services: Vec<ServiceStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ZoneStatus {
    pub name: String,
    /// The SOA serial. It is null for a secondary zone that has no valid copy.
    pub serial: Option<u32>,
    pub records: usize,
    pub signed: bool,
    pub transfer: Option<TransferStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteStatus {
    pub name: String,
    pub agents: Vec<AgentStatus>,
    pub loss: Option<f64>,
    pub bandwidth: Option<f64>,
    pub max_bandwidth: Option<f64>,
    /// Whether resolvers can be reflected to the site now. It is null if the site has no reflector.
    pub reflecting: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AgentStatus {
    pub key: String,
    pub linked: bool,
    /// The agent's address. It is null while the agent is disconnected, or connected through NATS.
    pub linked_from: Option<std::net::IpAddr>,
}

/// One observer's latest result of a health check.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CheckStatus {
    pub check: String,
    /// The agent's site or another node's name, or null for this server.
    pub from: Option<String>,
    pub up: bool,
    /// The measured value, before any `scale` is applied.
    pub figure: Option<f64>,
    pub age_seconds: f64,
    /// Whether the result is too old to count.
    pub stale: bool,
    /// Whether the result is overdue but still counts, because the fleet is unreachable.
    pub held: bool,
    /// Why the check last failed, even if it has passed since.
    pub last_error: Option<String>,
    pub last_error_age_seconds: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceStatus {
    #[serde(flatten)]
    pub policies: ServicePolicies,
    /// How many answers the server chose itself because a policy failed.
    pub fallback_answers: u64,
    pub endpoints: Vec<EndpointStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct EndpointStatus {
    pub address: String,
    pub site: Option<String>,
    pub weight: u32,
    pub tier: u32,
    pub fallback: bool,
    pub up: bool,
    /// Whether it is not up only because a check has had no result yet.
    #[serde(default)]
    pub unmeasured: bool,
    /// Whether the latest check attempt disagrees with `up`.
    pub changing: bool,
    pub drained: bool,
    /// Whether policies may pick the endpoint now.
    pub eligible: bool,
    pub load: f64,
    pub utilisation: Option<f64>,
    pub alarm: bool,
    /// The requests per second that unexpired answers send to the endpoint.
    pub assigned_demand: Option<f64>,
    pub metrics: BTreeMap<String, f64>,
    pub checks: Vec<CheckStatus>,
    /// Why the endpoint's last check failed.
    pub error: Option<String>,
    pub answers: u64,
}
