//! What validation reports.

use std::fmt;

use serde::Serialize;

use crate::limits;
use crate::path::FieldPath;

/// A rule that a model or a change set breaks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Violation {
    /// The field that is at fault.
    pub path: FieldPath,
    /// What is wrong.
    pub message: String,
    /// What the operator can do about it.
    pub fix: String,
    /// The earlier field that this one repeats, if that is the fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeats: Option<FieldPath>,
}

impl Violation {
    pub fn new(path: FieldPath, message: impl fmt::Display, fix: impl fmt::Display) -> Self {
        Self { path, message: message.to_string(), fix: fix.to_string(), repeats: None }
    }

    /// Returns the violation of a configuration that needs a zone and has none.
    pub fn no_zone() -> Self {
        let fix = "add [[zone]] with a name and a file";
        Self::new(FieldPath::section("zone"), "there is no zone", fix)
    }

    /// Returns the violation of [`limits::ZONES`], which a front end may detect before it has read
    /// the zones.
    pub fn too_many_zones() -> Self {
        let message = format!("there are more than {} zones", limits::ZONES);
        Self::new(FieldPath::section("zone"), message, "split them among servers")
    }

    /// Returns the violation of [`limits::SERVICES`], which a front end may detect before it has
    /// read the services.
    pub fn too_many_services() -> Self {
        let message = format!("there are more than {} services", limits::SERVICES);
        let fix = "use wildcard services, or split them among servers";
        Self::new(FieldPath::section("service"), message, fix)
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.segments().is_empty() {
            write!(f, "{}: ", self.path)?;
        }
        write!(f, "{}; {}", self.message, self.fix)
    }
}

impl std::error::Error for Violation {}
