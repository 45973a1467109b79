//! The requests and responses for policies.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_model::Parameters;
use windrose_policy::{Digest, Role};
pub use windrose_state::Action;

/// One fault may be a fluke. With the backoff after each fault, three take three seconds.
pub const DEFAULT_MAX_FAULTS: u32 = 3;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LoadPolicy {
    pub service: String,
    pub role: Role,
    /// A bundled policy, a constant TTL, or a name for the module in `wasm`.
    pub policy: String,
    #[serde(default)]
    pub parameters: Parameters,
    /// The module, in base64.
    pub wasm: Option<String>,
    #[serde(default)]
    pub shadow: bool,
    /// Starts a canary trial that answers this percentage of client groups.
    pub canary: Option<f64>,
    /// The number of faults at which the candidate is rolled back.
    pub max_faults: Option<u32>,
    /// Makes a fleet change one node at a time, and watch each for faults for this long.
    pub soak_seconds: Option<f64>,
    /// The name to record the change under, if the token is the state directory's.
    pub by: Option<String>,
}

/// A promotion or a rollback.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub service: String,
    /// The default is the role that has a trial, or else the one that changed last.
    pub role: Option<Role>,
    /// Makes a fleet change one node at a time, and watch each for faults for this long.
    pub soak_seconds: Option<f64>,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServicePolicies {
    pub name: String,
    pub select: RuleStatus,
    pub ttl: RuleStatus,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RuleStatus {
    #[serde(flatten)]
    pub live: PolicyStatus,
    /// The policy in the configuration file, if `policy load` has replaced it.
    pub file: Option<String>,
    pub trial: Option<TrialStatus>,
    /// The last entry of the history, if that is an automatic rollback.
    pub rolled_back: Option<HistoryEntry>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PolicyStatus {
    /// The policy that is running, with its parameters.
    pub running: String,
    /// The policy's name. It and `sha256` are null for a constant TTL.
    pub policy: Option<String>,
    pub sha256: Option<Digest>,
    pub faults: u64,
    pub last_fault: Option<String>,
    /// Whether the policy is suspended after a fault.
    pub resting: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrialStatus {
    /// The percentage of client groups that the candidate answers, or null for a shadow.
    pub canary: Option<f64>,
    pub max_faults: u32,
    pub candidate: PolicyStatus,
    /// The share of decisions in which a shadow agreed with the live policy.
    pub agreement: Option<f64>,
    pub live_score: ScoreStatus,
    pub candidate_score: ScoreStatus,
}

/// The decisions of the live policy or the candidate. The counts begin again when the server
/// restarts or the service's endpoints change.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScoreStatus {
    pub decisions: u64,
    pub mean_fuel: Option<f64>,
    /// The mean TTL. It is set only in a TTL trial, as is that of each endpoint.
    pub mean_ttl: Option<f64>,
    pub endpoints: Vec<EndpointScore>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct EndpointScore {
    pub address: String,
    /// The share of decisions that picked the endpoint.
    pub share: Option<f64>,
    pub mean_ttl: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HistoryEntry {
    /// When it happened, in RFC 3339 form.
    pub time: String,
    pub service: String,
    pub role: Role,
    pub action: Action,
    pub policy: String,
    /// The hash that names the module's file in the state directory. It is null for a bundled
    /// policy or a constant.
    pub sha256: Option<Digest>,
    pub by: String,
    pub note: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PolicyList {
    pub bundled: Vec<BundledPolicy>,
    pub services: Vec<ServicePolicies>,
    /// The changes of policy, oldest first.
    pub history: Vec<HistoryEntry>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct BundledPolicy {
    pub name: String,
    pub role: Role,
    pub summary: String,
}

impl PolicyList {
    pub fn new(services: Vec<ServicePolicies>, history: Vec<HistoryEntry>) -> Self {
        let bundled = windrose_policy::bundled::ALL.iter().map(|policy| BundledPolicy {
            name: policy.name.into(),
            role: policy.role,
            summary: policy.summary.into(),
        });
        Self { bundled: bundled.collect(), services, history }
    }
}
