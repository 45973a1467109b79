//! The requests and responses for tokens.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use windrose_model::parse_name;

use crate::{ControlError, Done};

/// What a token may do. Each role includes the ones before it.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum AccessRole {
    /// May read.
    Viewer,
    /// May also drain, change policies and check pages.
    Operator,
    /// May also reload, push and manage tokens.
    Admin,
}

impl std::fmt::Display for AccessRole {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["viewer", "operator", "admin"][*self as usize])
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Identity {
    /// The token's name. It is null for a request on loopback without a token.
    pub name: Option<String>,
    pub role: AccessRole,
    /// The services that the token is limited to, or null for all.
    pub services: Option<Vec<String>>,
}

impl Identity {
    /// Refuses a token whose role is lower than `role`.
    pub fn require_role(&self, role: AccessRole) -> Result<(), ControlError> {
        if self.role >= role {
            return Ok(());
        }
        Err(match &self.name {
            Some(name) => ControlError::Forbidden(format!(
                "this needs the role {role}, and the token {name} has {}",
                self.role
            )),
            None => ControlError::Unauthorised(format!("this needs a token with the role {role}")),
        })
    }

    /// Refuses a token that is limited to some services.
    pub fn require_all_services(&self) -> Result<(), ControlError> {
        match &self.services {
            Some(names) => Err(ControlError::Forbidden(format!(
                "this token is limited to {}",
                names.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// Refuses a token that is limited to other services. The name is as a client has written it.
    pub fn require_service(&self, service: &str) -> Result<(), ControlError> {
        if parse_name(service).is_ok_and(|name| self.may_see(&name.to_string())) {
            return Ok(());
        }
        self.require_all_services()
    }

    /// Returns whether the token covers a service. The name is as the server writes it.
    pub fn may_see(&self, service: &str) -> bool {
        self.services.as_ref().is_none_or(|names| names.iter().any(|name| name == service))
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenStatus {
    #[serde(flatten)]
    pub identity: Identity,
    pub created: String,
    pub by: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: String,
    pub role: AccessRole,
    /// The services that the token is limited to, or null for all.
    pub services: Option<Vec<String>>,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenMade {
    #[serde(flatten)]
    pub done: Done,
    /// The secret. It is not shown again.
    pub token: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RevokeToken {
    pub name: String,
    pub by: Option<String>,
}
