//! Validates what a client has asked to load.

use std::time::Duration;

use data_encoding::BASE64;
use windrose_api::{ControlError, DEFAULT_MAX_FAULTS, LoadPolicy};
use windrose_model::limits::PARAMETER_BYTES;
use windrose_model::{PolicyRef, SteeringRule, parse_ttl};
use windrose_policy::Role;
use windrose_steer::{TrialMode, TrialOptions};

const MAX_NAME_BYTES: usize = 255;
const MAX_SOAK_SECONDS: f64 = 300.0;

/// Returns the rule, and its module if one was sent.
pub(crate) fn parse_rule(
    request: LoadPolicy,
) -> Result<(SteeringRule, Option<Vec<u8>>), ControlError> {
    let LoadPolicy { role, policy, parameters, wasm, .. } = request;
    if policy.is_empty() || policy.len() > MAX_NAME_BYTES || policy.contains(char::is_control) {
        return invalid(format!("a policy's name has 1 to {MAX_NAME_BYTES} printable characters"));
    }
    // The server reads no file at a client's request.
    if wasm.is_none() && PolicyRef::is_path(&policy) {
        return invalid(format!("{policy} is not bundled; send its content as `wasm`"));
    }

    if let Some(ttl) = parse_ttl(&policy).filter(|_| role == Role::Ttl && wasm.is_none()) {
        if !parameters.is_empty() {
            return invalid("a constant TTL takes no parameters");
        }
        return Ok((SteeringRule::Constant(ttl), None));
    }

    let mut policy = PolicyRef { parameters, ..PolicyRef::named(&policy) };
    if policy.parameters_json().len() > PARAMETER_BYTES {
        return invalid(format!("the parameters take more than {} KiB", PARAMETER_BYTES >> 10));
    }
    if role == Role::Ttl {
        policy.extract_ttl_bounds().or_else(invalid)?;
    }

    let wasm = wasm.map(|text| BASE64.decode(text.as_bytes())).transpose();
    let wasm = wasm.or_else(|error| invalid(format!("`wasm` is not base64: {error}")))?;
    Ok((SteeringRule::Policy(policy), wasm))
}

/// Returns the terms of the trial, or none if no trial is asked for.
pub(crate) fn parse_terms(request: &LoadPolicy) -> Result<Option<TrialOptions>, ControlError> {
    let mode = match (request.shadow, request.canary) {
        (true, Some(_)) => return invalid("a trial is a shadow or a canary, not both"),
        (true, None) => TrialMode::Shadow,
        (false, Some(percent)) if percent > 0.0 && percent <= 100.0 => TrialMode::Canary(percent),
        (false, Some(percent)) => {
            return invalid(format!("a canary takes above 0 and up to 100 percent, not {percent}"));
        }
        (false, None) if request.max_faults.is_some() => {
            return invalid("a limit on faults needs a shadow or a canary");
        }
        (false, None) => return Ok(None),
    };

    match request.max_faults.unwrap_or(DEFAULT_MAX_FAULTS) {
        0 => invalid("the limit on faults must be 1 or more; 1 ends the trial at the first"),
        max_faults => Ok(Some(TrialOptions { mode, max_faults })),
    }
}

pub(crate) fn parse_soak(seconds: Option<f64>) -> Result<Option<Duration>, ControlError> {
    if seconds.is_some_and(|seconds| !(0.0..=MAX_SOAK_SECONDS).contains(&seconds)) {
        return invalid(format!("a node can be watched for up to {MAX_SOAK_SECONDS} seconds"));
    }
    Ok(seconds.map(Duration::from_secs_f64))
}

fn invalid<T>(message: impl Into<String>) -> Result<T, ControlError> {
    Err(ControlError::invalid(message))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn request(mut fields: Value) -> LoadPolicy {
        fields["service"] = json!("www.example.com");
        fields["role"] = json!("ttl");
        serde_json::from_value(fields).unwrap()
    }

    #[test]
    fn a_path_without_its_content_is_refused() {
        let error = parse_rule(request(json!({ "policy": "/etc/secret.wasm" }))).unwrap_err();
        assert!(error.to_string().contains("send its content"), "{error}");
    }

    #[test]
    fn a_duration_is_a_constant_ttl() {
        let (rule, _) = parse_rule(request(json!({ "policy": "5m" }))).unwrap();
        assert_eq!(rule, SteeringRule::Constant(300));
    }

    #[test]
    fn a_canary_and_a_soak_have_bounds() {
        let is_valid = |percent: f64| {
            parse_terms(&request(json!({ "policy": "5", "canary": percent }))).is_ok()
        };
        assert_eq!([0.0, 0.1, 100.0, 100.1].map(is_valid), [false, true, true, false]);
        assert_eq!(
            [-1.0, 300.0, f64::NAN].map(|soak| parse_soak(Some(soak)).is_ok()),
            [false, true, false]
        );
    }
}
