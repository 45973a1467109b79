//! The bodies that concern policies.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_model::Parameters;
use windrose_policy::{Digest, Role};

/// One fault may be bad luck, and the pauses after faults make three take three seconds.
pub const DEFAULT_MAX_FAULTS: u32 = 3;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LoadPolicy {
    pub service: String,
    pub role: Role,
    /// A bundled policy, a constant TTL, or what to call `wasm`.
    pub policy: String,
    #[serde(default)]
    pub parameters: Parameters,
    /// The module, in base64.
    pub wasm: Option<String>,
    #[serde(default)]
    pub shadow: bool,
    /// A percentage of client groups.
    pub canary: Option<f64>,
    /// The candidate is rolled back at this many faults.
    pub max_faults: Option<u32>,
    /// Has a fleet change node by node, and watch each for faults for this long.
    pub soak_seconds: Option<f64>,
    /// Who to name, if the token is the state folder's.
    pub by: Option<String>,
}

/// A promotion or a rollback.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub service: String,
    /// By default the one that is on trial, or else the one that changed last.
    pub role: Option<Role>,
    /// Has a fleet change node by node, and watch each for faults for this long.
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
    /// What the configuration file says, if `policy load` has replaced it.
    pub file: Option<String>,
    pub trial: Option<TrialStatus>,
    /// The history's last entry, if that is the server ending a trial.
    pub rolled_back: Option<HistoryEntry>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PolicyStatus {
    /// What is running, with its parameters.
    pub running: String,
    /// The policy's name and its module's hash; none for a constant TTL.
    pub policy: Option<String>,
    pub sha256: Option<Digest>,
    pub faults: u64,
    pub last_fault: Option<String>,
    /// Whether it is being left out after a fault.
    pub resting: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrialStatus {
    /// The percentage of client groups; none for a shadow.
    pub canary: Option<f64>,
    pub max_faults: u32,
    pub candidate: PolicyStatus,
    /// The share of compared decisions in which both came to the same; for a shadow only.
    pub agreement: Option<f64>,
    pub live_score: ScoreStatus,
    pub candidate_score: ScoreStatus,
}

/// One side's decisions since the trial began, or since the server or its endpoints changed.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScoreStatus {
    pub decisions: u64,
    pub mean_fuel: Option<f64>,
    /// For a TTL trial only, here and by endpoint.
    pub mean_ttl: Option<f64>,
    pub endpoints: Vec<EndpointScore>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct EndpointScore {
    pub address: String,
    /// The share of decisions that picked it.
    pub share: Option<f64>,
    pub mean_ttl: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Load,
    Trial,
    Promote,
    EndTrial,
    /// The entry names the version that was returned to.
    Rollback,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HistoryEntry {
    /// In RFC 3339 form.
    pub time: String,
    pub service: String,
    pub role: Role,
    pub action: Action,
    pub policy: String,
    /// Names the file in the state folder; none for a bundled policy or a constant.
    pub sha256: Option<Digest>,
    pub by: String,
    pub note: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PolicyList {
    pub bundled: Vec<BundledPolicy>,
    pub services: Vec<ServicePolicies>,
    /// The oldest first.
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
