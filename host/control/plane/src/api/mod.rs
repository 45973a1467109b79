//! The bodies of the admin API's requests and responses.

mod access;
mod cache;
mod clusters;
mod explain;
mod fleet;
mod history;
mod overview;
mod page;
mod policies;
mod zones;

use std::collections::BTreeMap;

pub use access::*;
pub use cache::*;
pub use clusters::*;
pub use explain::*;
pub use fleet::*;
pub use history::*;
pub use overview::*;
pub use page::*;
pub use policies::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_source::Problems;
pub use zones::*;

/// The body of every response whose status is not 200.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    pub error: String,
    #[serde(flatten)]
    pub problems: Option<Problems>,
}

/// The result of a change.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Done {
    pub message: String,
    pub warnings: Vec<String>,
}

impl Done {
    pub fn new(message: String) -> Self {
        Self { message, warnings: Vec::new() }
    }
}

/// Names a service and one of its endpoints, or else a site.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub service: Option<String>,
    pub endpoint: Option<String>,
    pub site: Option<String>,
    /// Who to name, if the token is the state folder's.
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServiceQuery {
    /// Leaves the others out.
    pub service: Option<String>,
}

/// What a set of files holds.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    pub zones: usize,
    pub records: usize,
    pub services: usize,
    pub endpoints: usize,
    pub checks: usize,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub version: String,
    pub config: String,
    pub listen: Vec<String>,
    pub threads: usize,
    pub io: String,
    pub uptime_seconds: u64,
    pub queries: u64,
    /// Why the last reload was refused, until one succeeds.
    pub reload_error: Option<String>,
    /// What keeps a log or the history from being written, or a zone from being signed or transferred.
    pub troubles: Vec<String>,
    pub process_id: u32,
    pub fleet: Option<FleetStatus>,
    pub drained_sites: Vec<String>,
    pub zones: Vec<ZoneStatus>,
    /// Those that have agents or figures.
    pub sites: Vec<SiteStatus>,
    pub services: Vec<ServiceStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ZoneStatus {
    pub name: String,
    /// None for a secondary that has no valid copy.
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
    /// Whether resolvers can be reflected to it now; none if it has no part in that.
    pub reflecting: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AgentStatus {
    pub key: String,
    pub linked: bool,
    /// None while it is not linked, or linked through NATS.
    pub linked_from: Option<std::net::IpAddr>,
}

/// One observer's last result.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CheckStatus {
    pub check: String,
    /// The agent's site, or another node's name; none for this server.
    pub from: Option<String>,
    pub up: bool,
    /// Before any `scale`.
    pub figure: Option<f64>,
    pub age_seconds: f64,
    /// Whether it is too old to count.
    pub stale: bool,
    /// Whether it is overdue but counts, as the fleet is out of reach.
    pub held: bool,
    /// Why it last failed, even if it has passed since.
    pub last_error: Option<String>,
    pub last_error_age_seconds: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceStatus {
    #[serde(flatten)]
    pub policies: ServicePolicies,
    /// Answers that the host made because a policy could not.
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
    /// Its last check disagrees with `up`.
    pub changing: bool,
    pub drained: bool,
    /// Whether policies may pick it now.
    pub eligible: bool,
    pub load: f64,
    pub utilisation: Option<f64>,
    pub alarm: bool,
    /// Requests a second that unexpired answers send to it.
    pub assigned_demand: Option<f64>,
    pub metrics: BTreeMap<String, f64>,
    pub checks: Vec<CheckStatus>,
    /// Why its last check failed.
    pub error: Option<String>,
    pub answers: u64,
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = [
            (self.zones, "zone"),
            (self.records, "record"),
            (self.services, "service"),
            (self.endpoints, "endpoint"),
            (self.checks, "check"),
        ];
        let plural = |(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        f.write_str(&counts.map(plural).join(", "))
    }
}
