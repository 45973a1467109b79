//! What a rehearsal notes of its decisions.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_clients::Client;
use windrose_model::Service;
use windrose_policy::{Event, Family, Role, Usage};

use crate::{Choice, Decider};

/// In what capacity a policy is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    Live,
    Canary,
    Shadow,
}

/// One decision.
pub struct Trace {
    pub service: Arc<Service>,
    pub family: Family,
    pub client: Client,
    /// Why the selection policy was not asked.
    pub hold: Option<Hold>,
    pub calls: Vec<Call>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Hold {
    /// A `[[client]]` rule names the site.
    Pinned,
    /// The client group keeps the endpoint that it has.
    Persistent,
}

pub struct Call {
    pub role: Role,
    pub part: Part,
    pub decider: Decider,
    /// Its picks as indices into the service, and its TTL within the bounds. None if it failed
    /// or is resting.
    pub result: Option<Choice>,
    pub usage: Usage,
    pub events: Vec<Event>,
}
