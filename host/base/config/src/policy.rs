//! Reads a service's `select` and `ttl`.

use serde_json::Value as Json;
use toml::de::DeValue;
use windrose_model::{Parameters, PolicyRef, SteeringRule};

use crate::value::Value;

/// Parses the V of `--param K=V` as TOML, or else takes it as plain text.
pub fn parse_parameter(text: &str) -> Json {
    let value = DeValue::parse(text).ok().and_then(|value| to_json(value.get_ref()));
    value.unwrap_or_else(|| text.into())
}

/// Reads a `select` rule. `implied_policy` is the policy of a table that names none, where that is
/// allowed.
pub fn read_select(value: Value, implied_policy: Option<&str>) -> Option<SteeringRule> {
    read_policy(value, implied_policy).map(SteeringRule::Policy)
}

/// Reads a `ttl` rule, which is a constant or a policy. `implied_policy` is as for [`read_select`].
pub fn read_ttl(value: Value, implied_policy: Option<&str>) -> Option<SteeringRule> {
    let names_policy =
        |text: &str| PolicyRef::is_path(text) || text.trim_start().starts_with(char::is_alphabetic);
    if !value.is_table() && !value.toml.as_str().is_some_and(names_policy) {
        return value.ttl().map(SteeringRule::Constant);
    }

    let mut policy = read_policy(value, implied_policy)?;
    let fix = "write bounds such as min = \"10s\", max = \"5m\"";
    policy.extract_ttl_bounds().map_err(|message| value.error(message, fix)).ok()?;
    Some(SteeringRule::Policy(policy))
}

fn read_policy(value: Value, implied_policy: Option<&str>) -> Option<PolicyRef> {
    if value.toml.is_str() {
        return value.text().map(PolicyRef::named);
    }

    let mut table = value.table("a policy's name, or { policy = \"NAME\", KEY = VALUE }")?;
    let name = match implied_policy {
        Some(implied) => table.get("policy").map_or(Some(implied), Value::text),
        None => table.require("policy", "\"NAME\"").and_then(Value::text),
    };
    let parameters = table.into_remaining().filter_map(read_parameter).collect();

    let policy = PolicyRef { parameters, ..PolicyRef::named(name?) };
    if let Err(message) = policy.check_parameter_size() {
        value.error(message, "build the data into the policy");
    }
    Some(policy)
}

fn read_parameter(value: Value) -> Option<(String, Json)> {
    let json = to_json(value.toml).or_else(|| value.expected("finite numbers and UTF-8 text"))?;
    Some((value.key.into(), json))
}

/// Converts a TOML value to JSON, unless it holds invalid text or a number that JSON cannot.
fn to_json(value: &DeValue) -> Option<Json> {
    Some(match value {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => return None,
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(integer) => {
            i64::from_str_radix(integer.as_str(), integer.radix()).ok()?.into()
        }
        DeValue::Float(float) => serde_json::Number::from_f64(float.as_str().parse().ok()?)?.into(),
        DeValue::Boolean(boolean) => (*boolean).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => {
            items.iter().map(|item| to_json(item.get_ref())).collect::<Option<_>>()?
        }
        DeValue::Table(entries) => {
            let mut object = Parameters::new();
            for (key, value) in entries {
                object.insert(key.get_ref().to_string(), to_json(value.get_ref())?);
            }
            object.into()
        }
    })
}
