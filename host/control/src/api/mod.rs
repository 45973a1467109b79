//! The bodies of the admin API's requests and responses.

use serde::{Deserialize, Serialize};
use windrose_config::Parameters;
use windrose_policy::{Digest, Role};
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

/// Names a service and one of its endpoints, or else a site.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub service: Option<String>,
    pub endpoint: Option<String>,
    pub site: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LoadPolicy {
    pub service: String,
    pub role: Role,
    /// A bundled policy, or what to call `wasm`.
    pub policy: String,
    #[serde(default)]
    pub parameters: Parameters,
    /// The module, in base64.
    pub wasm: Option<String>,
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
pub struct ServicePolicies {
    pub name: String,
    pub select: RuleStatus,
    pub ttl: RuleStatus,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RuleStatus {
    /// What is running, with its parameters.
    pub running: String,
    /// What the configuration file says, if `policy load` has replaced it.
    pub file: Option<String>,
    /// The policy's name and its module's hash; none for a constant TTL.
    pub policy: Option<String>,
    pub sha256: Option<Digest>,
    pub faults: u64,
    /// Whether it is being left out after a fault.
    pub resting: bool,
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

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyList {
    pub bundled: Vec<BundledPolicy>,
    pub services: Vec<ServicePolicies>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BundledPolicy {
    pub name: String,
    pub role: Role,
    pub summary: String,
}

impl PolicyList {
    pub fn new(services: Vec<ServicePolicies>) -> Self {
        let bundled = windrose_policy::bundled::ALL.iter().map(|policy| BundledPolicy {
            name: policy.name.into(),
            role: policy.role,
            summary: policy.summary.into(),
        });
        Self { bundled: bundled.collect(), services }
    }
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
