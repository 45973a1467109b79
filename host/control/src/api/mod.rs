//! The bodies of the admin API's requests and responses.

mod explain;
mod policies;

pub use explain::*;
pub use policies::*;
use serde::{Deserialize, Serialize};
use windrose_source::Problems;

/// The body of every response whose status is not 200.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
    #[serde(flatten)]
    pub problems: Option<Problems>,
}

/// The result of a change.
#[derive(Debug, Serialize, Deserialize)]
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
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub service: Option<String>,
    pub endpoint: Option<String>,
    pub site: Option<String>,
}

/// What a set of files holds.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub zones: usize,
    pub records: usize,
    pub services: usize,
    pub endpoints: usize,
    pub checks: usize,
}

#[derive(Debug, Serialize, Deserialize)]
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
    pub drained_sites: Vec<String>,
    pub zones: Vec<ZoneStatus>,
    pub services: Vec<ServiceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ZoneStatus {
    pub name: String,
    pub serial: Option<u32>,
    pub records: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ServiceStatus {
    #[serde(flatten)]
    pub policies: ServicePolicies,
    /// Answers that the host made because a policy could not.
    pub fallback_answers: u64,
    pub endpoints: Vec<EndpointStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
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
