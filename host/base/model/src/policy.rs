//! The rules for a service's `select` and `ttl`.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use crate::duration::parse_ttl;
use crate::limits;

/// The TTL of a service that configures none, in seconds.
pub const DEFAULT_TTL: u32 = 30;

/// A policy's parameters. They are sorted by key, so their order in the file makes no difference.
pub type Parameters = serde_json::Map<String, Json>;

/// A policy with its parameters, as the operator named them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyRef {
    /// A bundled policy's name in lower case, or a path as it was written.
    pub name: String,
    pub parameters: Parameters,
    /// The lowest TTL that a TTL policy may give.
    pub min: Option<u32>,
    /// The highest TTL that a TTL policy may give.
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
        let policy = match self {
            Self::Constant(ttl) => return write!(f, "{ttl}s"),
            Self::Policy(policy) => policy,
        };
        f.write_str(&policy.name)?;
        for (key, bound) in [("min", policy.min), ("max", policy.max)] {
            if let Some(seconds) = bound {
                write!(f, " {key}={seconds}s")?;
            }
        }
        policy.parameters.iter().try_for_each(|(key, value)| write!(f, " {key}={value}"))
    }
}

impl SteeringRule {
    /// Returns the policy's name, or an empty string for a constant.
    pub fn name(&self) -> &str {
        match self {
            Self::Constant(_) => "",
            Self::Policy(policy) => &policy.name,
        }
    }

    /// Returns the path of the policy's module as it was written, unless the policy is bundled.
    pub fn path(&self) -> Option<&str> {
        Some(self.name()).filter(|name| PolicyRef::is_path(name))
    }
}

impl PolicyRef {
    /// Refers to a policy by name or path, with no parameters.
    pub fn named(name: &str) -> Self {
        let name = if Self::is_path(name) { name.into() } else { name.to_ascii_lowercase() };
        Self { name, parameters: Parameters::new(), min: None, max: None }
    }

    /// Returns the parameters as the JSON that the policy receives.
    pub fn parameters_json(&self) -> String {
        serde_json::to_string(&self.parameters).expect("JSON values can be serialised")
    }

    /// Fails if the parameters are too large as JSON.
    pub fn check_parameter_size(&self) -> Result<(), String> {
        if self.parameters.is_empty() || self.parameters_json().len() <= limits::PARAMETER_BYTES {
            return Ok(());
        }
        Err(format!("the parameters take more than {} KiB", limits::PARAMETER_BYTES >> 10))
    }

    /// Returns whether a policy's name is a path, and not the name of a bundled policy.
    pub fn is_path(name: &str) -> bool {
        name.contains('/') || name.to_ascii_lowercase().ends_with(".wasm")
    }

    /// Moves `min` and `max` from the parameters to the bounds, where a TTL policy has them.
    pub fn extract_ttl_bounds(&mut self) -> Result<(), String> {
        for (key, bound) in [("min", &mut self.min), ("max", &mut self.max)] {
            let given =
                self.parameters.keys().find(|given| given.eq_ignore_ascii_case(key)).cloned();
            let Some(value) = given.and_then(|key| self.parameters.remove(&key)) else { continue };
            let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
            let seconds = parse_ttl(&text);
            *bound =
                Some(seconds.ok_or(format!("`{key}` is {value}, not a whole number of seconds"))?);
        }
        self.check_ttl_bounds()
    }

    /// Fails if `min` is above `max`.
    pub(crate) fn check_ttl_bounds(&self) -> Result<(), String> {
        match (self.min, self.max) {
            (Some(min), Some(max)) if min > max => {
                Err(format!("`min` ({min} s) is above `max` ({max} s)"))
            }
            _ => Ok(()),
        }
    }
}
