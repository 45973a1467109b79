//! The admin API's requests, responses and errors, which the server and the command line share.
//!
//! The names of the types are those of the OpenAPI schemas, and their comments its descriptions.

#![forbid(unsafe_code)]

mod access;
mod cache;
mod clusters;
mod error;
mod explain;
mod fleet;
mod history;
mod overview;
mod page;
mod policies;
mod status;
mod trouble;
mod usage_csv;
mod zones;

pub use access::*;
pub use cache::*;
pub use clusters::*;
pub use error::{ControlError, parse_author};
pub use explain::*;
pub use fleet::*;
pub use history::*;
pub use overview::*;
pub use page::*;
pub use policies::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use status::*;
pub use trouble::{Trouble, TroubleKind};
pub use usage_csv::usage_csv;
use windrose_source::Problems;
pub use zones::*;

/// The body of every response whose status is not 200.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    pub error: String,
    #[serde(flatten)]
    pub problems: Option<Problems>,
}

/// The result of a change.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Done {
    pub message: String,
    pub warnings: Vec<String>,
    /// What changed in the configuration, one step a line. Steps after the first 100 are only counted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<String>,
}

impl Done {
    pub fn new(message: String) -> Self {
        Self::with_warnings(message, Vec::new())
    }

    pub fn with_warnings(message: String, warnings: Vec<String>) -> Self {
        Self { message, warnings, changes: Vec::new() }
    }

    /// Writes the message and the warnings to the server's log.
    pub fn log(&self) {
        tracing::info!("{}", self.message);
        for warning in &self.warnings {
            tracing::warn!("{warning}");
        }
    }
}

/// What to drain or undrain: a service and one of its endpoints, or else a site.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub service: Option<String>,
    pub endpoint: Option<String>,
    pub site: Option<String>,
    /// The name to record the change under, if the token is the state directory's.
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServiceQuery {
    /// Limits the response to this service.
    pub service: Option<String>,
}

/// Counts of what a configuration and its zone files contain.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    pub zones: usize,
    pub records: usize,
    pub services: usize,
    pub endpoints: usize,
    pub checks: usize,
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = [
            (self.zones, "zone"),
            (self.records, "record"),
            (self.services, "service"),
            (self.endpoints, "endpoint"),
            (self.checks, "check"),
        ];
        let plural = |(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        f.write_str(&counts.map(plural).join(", "))
    }
}
