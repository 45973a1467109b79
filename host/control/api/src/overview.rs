//! The requests and responses for the dashboard's overview and latency pages.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{FleetStatus, SiteStatus};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OverviewQuery {
    /// Lists only the services whose name contains this text.
    pub filter: Option<String>,
    /// How many matching services to skip.
    #[serde(default)]
    pub skip: usize,
}

/// A summary of the server, whose size does not grow with the number of services.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub version: String,
    pub uptime_seconds: f64,
    /// The queries since the start. For a token that is limited to services, it counts their replies.
    pub queries: u64,
    /// What is wrong with the server, its sites or its fleet.
    pub alerts: Vec<String>,
    /// How many services are in each condition.
    pub conditions: BTreeMap<Condition, usize>,
    /// The twenty worst services that are not healthy.
    pub troubles: Vec<ServiceSummary>,
    /// How many services match the filter. `services` has up to fifty of them, sorted by name.
    pub matching: usize,
    pub services: Vec<ServiceSummary>,
    pub sites: Vec<SiteSummary>,
    pub fleet: Option<FleetStatus>,
}

/// The condition of a service, from worst to best.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// No endpoint is both up and undrained.
    Down,
    /// An undrained endpoint is down, or a policy is suspended after a fault.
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
    /// Why a policy is suspended.
    pub fault: Option<String>,
    /// The number of endpoints without the fallback. `in_service` counts those that are up and
    /// undrained.
    pub endpoints: usize,
    pub in_service: usize,
    pub replies: u64,
    /// The first ten endpoints that are down or drained.
    pub out: Vec<EndpointOut>,
    /// When an endpoint last went out of service or came back, in milliseconds since 1970.
    pub changed: Option<u64>,
    /// The ten endpoints that have had the most of this node's answers since then.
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
    /// The endpoint's share of the answers. It is null before the first answer.
    pub share: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteSummary {
    #[serde(flatten)]
    pub status: SiteStatus,
    pub drained: bool,
    /// The number of endpoints at the site, over all services.
    pub endpoints: usize,
    pub up: usize,
    /// Whether a page can be checked from the site.
    pub can_fetch: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LatencyReport {
    /// Whether latency probes or reflection are enabled.
    pub is_measured: bool,
    /// The client groups in the latency table. The statistics come from `sampled` of them.
    pub groups: u64,
    pub sampled: usize,
    pub sites: Vec<SiteLatency>,
    /// The first hundred `[[client]]` rules that give latency.
    pub rules: Vec<LatencyRule>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteLatency {
    pub name: String,
    /// The sampled groups that have an RTT to the site. `fastest_for` counts those for which it is
    /// the lowest.
    pub groups: usize,
    pub fastest_for: usize,
    pub median_ms: Option<f64>,
    pub p90_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LatencyRule {
    pub networks: Vec<String>,
    /// The RTT to each site.
    pub milliseconds: BTreeMap<String, f64>,
}
