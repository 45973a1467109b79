//! The request and response of `explain`.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_policy::Role;
pub use windrose_steer::{CallKind, SelectionOverride};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Explain {
    pub name: String,
    /// An address or a network, which is sent as EDNS Client Subnet (ECS).
    pub client: Option<String>,
    /// The source address of the query.
    pub resolver: Option<IpAddr>,
    /// The query type. The default is A, or AAAA if only that has an answer.
    #[serde(rename = "type")]
    pub record_type: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub name: String,
    #[serde(rename = "type")]
    pub record_type: String,
    /// The ECS network that was sent.
    pub client: Option<String>,
    /// Whether the resolver stood in for that network, which is unroutable and in no rule or database.
    #[serde(default)]
    pub client_ignored: bool,
    pub resolver: IpAddr,
    /// One decision for each steered name that the reply needed.
    pub decisions: Vec<DecisionReport>,
    /// How the query was handled, as in the label of `windrose_outcomes_total`.
    pub outcome: String,
    pub rcode: String,
    /// The answer section, as lines of a zone file.
    pub answers: Vec<String>,
    /// The shortest TTL in the answer section.
    pub ttl: Option<u32>,
    /// The ECS scope prefix length. It is null if no ECS was sent.
    pub scope: Option<u8>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DecisionReport {
    pub service: String,
    pub family: String,
    pub endpoints: Vec<EndpointReport>,
    /// The trials under way, such as `select: 10% canary`.
    pub trials: Vec<String>,
    /// Why the selection policy did not run.
    pub hold: Option<SelectionOverride>,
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
    /// Why the endpoint's last check failed.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CallReport {
    pub role: Role,
    pub part: CallKind,
    /// The policy's name, or null for a constant TTL.
    pub policy: Option<String>,
    /// The names of the facts that the policy read about the client.
    pub facts: Vec<String>,
    /// The values of those facts, as text.
    pub values: Vec<String>,
    pub picks: Vec<String>,
    pub ttl: Option<u32>,
    pub fuel: u64,
    pub log: Vec<String>,
    /// Why the policy returned no result.
    pub fault: Option<String>,
}
