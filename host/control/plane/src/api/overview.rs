//! What the dashboard's first page and its page on latency show.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{FleetStatus, SiteStatus};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OverviewQuery {
    /// Lists only the services whose name holds this.
    pub filter: Option<String>,
    /// How many of them to pass over.
    #[serde(default)]
    pub skip: usize,
}

/// Its size does not grow with the number of services.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub version: String,
    pub uptime_seconds: f64,
    /// Since the start. For a token that is limited to services, their replies.
    pub queries: u64,
    /// What is wrong with the server, its sites or its fleet.
    pub alerts: Vec<String>,
    /// How many services are in each condition.
    pub conditions: BTreeMap<Condition, usize>,
    /// The worst twenty of those that are not healthy.
    pub troubles: Vec<ServiceSummary>,
    /// How many the filter lets through, and up to fifty of them by name.
    pub matching: usize,
    pub services: Vec<ServiceSummary>,
    pub sites: Vec<SiteSummary>,
    pub fleet: Option<FleetStatus>,
}

/// The worst first.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// No endpoint is both up and undrained.
    Down,
    /// An undrained endpoint is down, or a policy is resting after a fault.
    Degraded,
    Drained,
    Healthy,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceSummary {
    pub name: String,
    pub condition: Condition,
    pub select: String,
    pub is_on_trial: bool,
    /// Why a policy is resting.
    pub fault: Option<String>,
    /// Without the fallback. Those in service are up and undrained.
    pub endpoints: usize,
    pub in_service: usize,
    pub replies: u64,
    /// The first ten of the others.
    pub out: Vec<EndpointOut>,
    /// When an endpoint last went out or came back, in milliseconds since 1970.
    pub changed: Option<u64>,
    /// Where this node's answers have gone since then; the ten busiest.
    pub shares: Vec<EndpointShare>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct EndpointOut {
    pub address: String,
    pub site: Option<String>,
    pub drained: bool,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct EndpointShare {
    pub address: String,
    pub site: Option<String>,
    /// None before the first answer.
    pub share: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteSummary {
    #[serde(flatten)]
    pub status: SiteStatus,
    pub drained: bool,
    /// Over all services.
    pub endpoints: usize,
    pub up: usize,
    /// Whether a page can be checked from there.
    pub can_fetch: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LatencyReport {
    /// Whether probes or reflection are on.
    pub is_measured: bool,
    /// Client groups in the table, and how many of them the figures are from.
    pub groups: u64,
    pub sampled: usize,
    pub sites: Vec<SiteLatency>,
    /// The first hundred `[[client]]` rules that give latency.
    pub rules: Vec<LatencyRule>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteLatency {
    pub name: String,
    /// Those of the sampled groups that have a figure for it, and for which that is their lowest.
    pub groups: usize,
    pub fastest_for: usize,
    pub median_ms: Option<f64>,
    pub p90_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LatencyRule {
    pub networks: Vec<String>,
    /// By site.
    pub milliseconds: BTreeMap<String, f64>,
}
