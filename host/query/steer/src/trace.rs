//! The record that a dry run keeps of its decisions.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_clients::Client;
use windrose_model::Service;
use windrose_policy::{Event, Family, Role, Usage};

use crate::{Choice, Decider};

/// Whether a policy is called as the live policy, a canary or a shadow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename = "Part", rename_all = "lowercase")]
pub enum Part {
    Live,
    Canary,
    Shadow,
}

/// The record of one decision.
pub struct Trace {
    pub service: Arc<Service>,
    pub family: Family,
    pub client: Client,
    /// The reason that the selection policy was not called.
    pub hold: Option<Hold>,
    pub calls: Vec<Call>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename = "Hold", rename_all = "lowercase")]
pub enum Hold {
    /// A `[[client]]` rule pins the client to a site.
    Pinned,
    /// The client group keeps its persistent endpoint.
    Persistent,
}

/// The record of one rule's evaluation.
pub struct Call {
    pub role: Role,
    pub part: Part,
    pub decider: Decider,
    /// The picks, as indices into the service's endpoints, and the clamped TTL. It is `None` if
    /// the policy failed or is in backoff.
    pub result: Option<Choice>,
    pub usage: Usage,
    pub events: Vec<Event>,
}
