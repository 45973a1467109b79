//! The request and response of `explain`.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_policy::Role;
pub use windrose_steer::{Hold, Part};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Explain {
    pub name: String,
    /// An address or a network, sent as the client subnet.
    pub client: Option<String>,
    /// Where the query comes from.
    pub resolver: Option<IpAddr>,
    /// By default A, or AAAA if only that has an answer.
    #[serde(rename = "type")]
    pub record_type: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub name: String,
    #[serde(rename = "type")]
    pub record_type: String,
    /// The client subnet that was sent.
    pub client: Option<String>,
    pub resolver: IpAddr,
    /// One for each steered name that the reply has needed.
    pub decisions: Vec<DecisionReport>,
    /// As in `windrose_outcomes_total`.
    pub outcome: String,
    pub rcode: String,
    /// The answer section, as lines of a zone file.
    pub answers: Vec<String>,
    /// The shortest among them.
    pub ttl: Option<u32>,
    /// None without a client subnet.
    pub scope: Option<u8>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DecisionReport {
    pub service: String,
    pub family: String,
    pub endpoints: Vec<EndpointReport>,
    /// The trials under way, such as `select: 10% canary`.
    pub trials: Vec<String>,
    /// Why the selection policy was not asked.
    pub hold: Option<Hold>,
    pub calls: Vec<CallReport>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct EndpointReport {
    pub address: String,
    pub site: Option<String>,
    pub weight: u32,
    pub load: f64,
    pub eligible: bool,
    pub reason: String,
    /// Why its last check failed.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallReport {
    pub role: Role,
    pub part: Part,
    /// None for a constant TTL.
    pub policy: Option<String>,
    /// What it read about the client.
    pub facts: Vec<String>,
    /// What it was told, in words.
    pub values: Vec<String>,
    pub picks: Vec<String>,
    pub ttl: Option<u32>,
    pub fuel: u64,
    pub log: Vec<String>,
    /// Why it gave no result.
    pub fault: Option<String>,
}
