//! Steering: how a service chooses among its endpoints, and which TTL it gives.

use std::fmt;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::policy::{DEFAULT_TTL, PolicyRef, SteeringRule};

/// The id of a steering. Each service has a steering of its own, which is named after it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SteeringId(Name);

impl SteeringId {
    /// Returns the id of a service's own steering.
    pub fn of_service(service: &Name) -> Self {
        Self(service.clone())
    }

    /// Returns the name of the service that owns the steering.
    pub fn service(&self) -> &Name {
        &self.0
    }
}

impl fmt::Display for SteeringId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The policies and options that turn a pool into an answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steering {
    pub id: SteeringId,
    /// The rules for `select` and for `ttl`, in that order.
    pub rules: [SteeringRule; 2],
    /// The most endpoints in one answer.
    pub answers: u32,
    pub persist: Option<Persist>,
}

impl Steering {
    /// Returns the rules of a service that configures none.
    pub fn default_rules() -> [SteeringRule; 2] {
        [SteeringRule::Policy(PolicyRef::named("weighted")), SteeringRule::Constant(DEFAULT_TTL)]
    }
}

/// How long a client group keeps its endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Persist {
    /// The seconds after its last query.
    pub idle: u32,
    /// The seconds after its first query.
    pub max: u32,
}
