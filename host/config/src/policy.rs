//! A service's `select` and `ttl`.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use toml::de::DeValue;

use crate::limits;
use crate::table::Table;
use crate::value::Value;

pub const DEFAULT_TTL: u32 = 30;

/// Sorted by key, so that the order in the file makes no difference.
pub type Parameters = serde_json::Map<String, Json>;

/// A policy with its parameters, as the operator named them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyChoice {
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
pub enum Rule {
    Constant(u32),
    Policy(PolicyChoice),
}

impl fmt::Display for Rule {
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

impl Rule {
    /// The policy's name; empty for a constant.
    pub fn name(&self) -> &str {
        match self {
            Self::Constant(_) => "",
            Self::Policy(choice) => &choice.name,
        }
    }

    /// The file that it names, as that was written.
    pub fn path(&self) -> Option<&str> {
        Some(self.name()).filter(|name| PolicyChoice::is_path(name))
    }
}

impl PolicyChoice {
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
    pub fn take_bounds(&mut self) -> Result<(), String> {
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

/// Reads a duration that is a whole number of seconds.
pub fn parse_ttl(text: &str) -> Option<u32> {
    crate::value::parse_duration(text).and_then(crate::value::to_ttl)
}

/// Reads the V of `--param K=V` as TOML, or else as plain text.
pub fn parse_parameter(text: &str) -> Json {
    let value = DeValue::parse(text).ok().and_then(|value| to_json(value.get_ref()));
    value.unwrap_or_else(|| text.into())
}

/// `implied` is the policy of a table that names none, where that is allowed.
pub(crate) fn read_select(value: Value, implied: Option<&str>) -> Option<Rule> {
    read(value, implied).map(Rule::Policy)
}

pub(crate) fn read_ttl(value: Value, implied: Option<&str>) -> Option<Rule> {
    let names_policy = |text: &str| {
        PolicyChoice::is_path(text) || text.trim_start().starts_with(char::is_alphabetic)
    };
    if !value.toml.is_table() && !value.toml.as_str().is_some_and(names_policy) {
        return value.ttl().map(Rule::Constant);
    }
    let mut choice = read(value, implied)?;
    let fix = "write bounds such as min = \"10s\", max = \"5m\"";
    choice.take_bounds().map_err(|message| value.error(message, fix)).ok()?;
    Some(Rule::Policy(choice))
}

fn read(value: Value, implied: Option<&str>) -> Option<PolicyChoice> {
    if value.toml.is_str() {
        return value.text().map(PolicyChoice::named);
    }
    let mut table = value.table("a policy's name, or { policy = \"NAME\", KEY = VALUE }")?;
    let name = match implied {
        Some(implied) => table.get("policy").map_or(Some(implied), Value::text),
        None => table.require("policy", "\"NAME\"").and_then(Value::text),
    };
    let parameters = read_parameters(table);
    Some(PolicyChoice { parameters, ..PolicyChoice::named(name?) })
}

fn read_parameters(table: Table) -> Parameters {
    let (document, line) = (table.document, table.line);
    let entry = |value: Value| {
        let json =
            to_json(value.toml).or_else(|| value.expected("finite numbers and UTF-8 text"))?;
        Some((value.key.into(), json))
    };
    let parameters: Parameters = table.rest().filter_map(entry).collect();
    if Json::from(parameters.clone()).to_string().len() > limits::PARAMETER_BYTES {
        let message =
            format!("the parameters take more than {} KiB", limits::PARAMETER_BYTES >> 10);
        document.error(line, message, "build the data into the policy");
    }
    parameters
}

fn to_json(value: &DeValue) -> Option<Json> {
    Some(match value {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => return None,
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(it) => i64::from_str_radix(it.as_str(), it.radix()).ok()?.into(),
        DeValue::Float(it) => serde_json::Number::from_f64(it.as_str().parse().ok()?)?.into(),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => {
            items.iter().map(|it| to_json(it.get_ref())).collect::<Option<_>>()?
        }
        DeValue::Table(entries) => {
            let entries =
                entries.iter().map(|(k, v)| Some((k.get_ref().to_string(), to_json(v.get_ref())?)));
            entries.collect::<Option<Parameters>>()?.into()
        }
    })
}
