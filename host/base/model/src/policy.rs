//! A service's `select` and `ttl`.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use crate::duration::parse_ttl;

pub const DEFAULT_TTL: u32 = 30;

/// Sorted by key, so that the order in the file makes no difference.
pub type Parameters = serde_json::Map<String, Json>;

/// A policy with its parameters, as the operator named them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyRef {
    /// A bundled policy's name in lower case, or a path as it was written.
    pub name: String,
    pub parameters: Parameters,
    /// The bounds that the host holds a TTL policy to.
    pub min: Option<u32>,
    pub max: Option<u32>,
}

/// How one of a service's decisions is made. Only a TTL can be constant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SteeringRule {
    Constant(u32),
    Policy(PolicyRef),
}

impl fmt::Display for SteeringRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choice = match self {
            Self::Constant(ttl) => return write!(f, "{ttl}s"),
            Self::Policy(choice) => choice,
        };
        f.write_str(&choice.name)?;
        for (key, bound) in [("min", choice.min), ("max", choice.max)] {
            bound.map(|seconds| write!(f, " {key}={seconds}s")).transpose()?;
        }
        choice.parameters.iter().try_for_each(|(key, value)| write!(f, " {key}={value}"))
    }
}

impl SteeringRule {
    /// The policy's name; empty for a constant.
    pub fn name(&self) -> &str {
        match self {
            Self::Constant(_) => "",
            Self::Policy(choice) => &choice.name,
        }
    }

    /// The file that it names, as that was written.
    pub fn path(&self) -> Option<&str> {
        Some(self.name()).filter(|name| PolicyRef::is_path(name))
    }
}

impl PolicyRef {
    pub fn named(name: &str) -> Self {
        let name = if Self::is_path(name) { name.into() } else { name.to_ascii_lowercase() };
        Self { name, parameters: Parameters::new(), min: None, max: None }
    }

    /// The parameters as a policy gets them.
    pub fn parameters_json(&self) -> String {
        Json::from(self.parameters.clone()).to_string()
    }

    /// Whether a policy's name stands for a file, and not for a bundled policy.
    pub fn is_path(name: &str) -> bool {
        name.contains('/') || name.to_ascii_lowercase().ends_with(".wasm")
    }

    /// Moves `min` and `max` from the parameters to the bounds, as they are for a TTL policy.
    pub fn extract_ttl_bounds(&mut self) -> Result<(), String> {
        for (key, bound) in [("min", &mut self.min), ("max", &mut self.max)] {
            let given = self.parameters.keys().find(|it| it.eq_ignore_ascii_case(key)).cloned();
            let Some(value) = given.and_then(|key| self.parameters.remove(&key)) else { continue };
            let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
            let seconds = parse_ttl(&text);
            *bound =
                Some(seconds.ok_or(format!("`{key}` is {value}, not a whole number of seconds"))?);
        }
        match (self.min, self.max) {
            (Some(min), Some(max)) if min > max => {
                Err(format!("`min` ({min} s) is above `max` ({max} s)"))
            }
            _ => Ok(()),
        }
    }
}
