//! The bodies that concern tokens.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Done;

/// Each may do all that those before it may.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum AccessRole {
    /// Reads.
    Viewer,
    /// Drains, changes policies and checks pages.
    Operator,
    /// Reloads, pushes and manages tokens.
    Admin,
}

impl std::fmt::Display for AccessRole {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["viewer", "operator", "admin"][*self as usize])
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Identity {
    /// The token's; none for a reader on loopback who has sent none.
    pub name: Option<String>,
    pub role: AccessRole,
    /// None for all.
    pub services: Option<Vec<String>>,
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
    /// None for all.
    pub services: Option<Vec<String>>,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenMade {
    #[serde(flatten)]
    pub done: Done,
    /// It is not shown again.
    pub token: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RevokeToken {
    pub name: String,
    pub by: Option<String>,
}
