//! The record that a dry run keeps of its decisions.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_clients::Client;
use windrose_model::Service;
use windrose_policy::{CallUsage, Event, Family, Role};

use crate::{BoundRule, Choice};

/// Whether a policy is called as the live policy, a canary or a shadow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename = "Part", rename_all = "lowercase")]
pub enum CallKind {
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
    pub selection_override: Option<SelectionOverride>,
    pub calls: Vec<RuleCall>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename = "Hold", rename_all = "lowercase")]
pub enum SelectionOverride {
    /// A `[[client]]` rule pins the client to a site.
    Pinned,
    /// The client group keeps its persistent endpoint.
    Persistent,
}

/// The record of one rule's evaluation.
pub struct RuleCall {
    pub role: Role,
    pub kind: CallKind,
    pub rule: BoundRule,
    /// The picks, as indices into the service's endpoints, and the clamped TTL. It is `None` if
    /// the policy failed or is in backoff.
    pub result: Option<Choice>,
    pub usage: CallUsage,
    pub events: Vec<Event>,
}
