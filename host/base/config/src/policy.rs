//! A service's `select` and `ttl`.

use serde_json::Value as Json;
use toml::de::DeValue;
use windrose_model::{Parameters, PolicyRef, SteeringRule, limits};

use crate::table::Table;
use crate::value::Value;

/// Reads the V of `--param K=V` as TOML, or else as plain text.
pub fn parse_parameter(text: &str) -> Json {
    let value = DeValue::parse(text).ok().and_then(|value| to_json(value.get_ref()));
    value.unwrap_or_else(|| text.into())
}

/// `implied` is the policy of a table that names none, where that is allowed.
pub fn read_select(value: Value, implied: Option<&str>) -> Option<SteeringRule> {
    read(value, implied).map(SteeringRule::Policy)
}

pub fn read_ttl(value: Value, implied: Option<&str>) -> Option<SteeringRule> {
    let names_policy =
        |text: &str| PolicyRef::is_path(text) || text.trim_start().starts_with(char::is_alphabetic);
    if !value.toml.is_table() && !value.toml.as_str().is_some_and(names_policy) {
        return value.ttl().map(SteeringRule::Constant);
    }
    let mut choice = read(value, implied)?;
    let fix = "write bounds such as min = \"10s\", max = \"5m\"";
    choice.extract_ttl_bounds().map_err(|message| value.error(message, fix)).ok()?;
    Some(SteeringRule::Policy(choice))
}

fn read(value: Value, implied: Option<&str>) -> Option<PolicyRef> {
    if value.toml.is_str() {
        return value.text().map(PolicyRef::named);
    }
    let mut table = value.table("a policy's name, or { policy = \"NAME\", KEY = VALUE }")?;
    let name = match implied {
        Some(implied) => table.get("policy").map_or(Some(implied), Value::text),
        None => table.require("policy", "\"NAME\"").and_then(Value::text),
    };
    let parameters = read_parameters(table);
    Some(PolicyRef { parameters, ..PolicyRef::named(name?) })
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
