//! What validation reports.

use std::fmt;

use serde::Serialize;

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
}

impl Violation {
    pub fn new(path: FieldPath, message: impl fmt::Display, fix: impl fmt::Display) -> Self {
        Self { path, message: message.to_string(), fix: fix.to_string() }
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
