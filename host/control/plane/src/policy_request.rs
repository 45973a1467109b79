//! Checks what a client has asked to load.

use std::time::Duration;

use data_encoding::BASE64;
use windrose_model::{PolicyRef, SteeringRule, limits, parse_ttl};
use windrose_policy::Role;
use windrose_steer::{Mode, Terms};

use crate::Refusal;
use crate::api::{DEFAULT_MAX_FAULTS, LoadPolicy};

const NAME_BYTES: usize = 255;

/// The rule, and its module if one was sent.
pub(crate) fn read_rule(request: LoadPolicy) -> Result<(SteeringRule, Option<Vec<u8>>), Refusal> {
    let LoadPolicy { role, policy, parameters, wasm, .. } = request;
    check_name("a policy's name", &policy)?;
    // The server reads no file on a client's word.
    if wasm.is_none() && PolicyRef::is_path(&policy) {
        return invalid(format!("{policy} is not bundled; send its content as `wasm`"));
    }
    if let Some(ttl) = parse_ttl(&policy).filter(|_| role == Role::Ttl && wasm.is_none()) {
        return match parameters.is_empty() {
            true => Ok((SteeringRule::Constant(ttl), None)),
            false => invalid("a constant TTL takes no parameters"),
        };
    }
    let mut choice = PolicyRef { parameters, ..PolicyRef::named(&policy) };
    if choice.parameters_json().len() > limits::PARAMETER_BYTES {
        return invalid(format!(
            "the parameters take more than {} KiB",
            limits::PARAMETER_BYTES >> 10
        ));
    }
    if role == Role::Ttl {
        choice.extract_ttl_bounds().or_else(invalid)?;
    }
    let wasm = wasm.map(|text| BASE64.decode(text.as_bytes())).transpose();
    Ok((
        SteeringRule::Policy(choice),
        wasm.or_else(|it| invalid(format!("`wasm` is not base64: {it}")))?,
    ))
}

/// None unless a trial is asked for.
pub(crate) fn read_terms(request: &LoadPolicy) -> Result<Option<Terms>, Refusal> {
    let mode = match (request.shadow, request.canary) {
        (true, Some(_)) => return invalid("a trial is a shadow or a canary, not both"),
        (true, None) => Mode::Shadow,
        (false, Some(percent)) if percent > 0.0 && percent <= 100.0 => Mode::Canary(percent),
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
        max_faults => Ok(Some(Terms { mode, max_faults })),
    }
}

pub(crate) fn read_soak(seconds: Option<f64>) -> Result<Option<Duration>, Refusal> {
    match seconds {
        Some(seconds) if !(0.0..=300.0).contains(&seconds) => {
            invalid("a node can be watched for up to 300 seconds")
        }
        _ => Ok(seconds.map(Duration::from_secs_f64)),
    }
}

pub(crate) fn read_author(by: Option<&str>) -> Result<String, Refusal> {
    by.map_or(Ok("(the API)".into()), |by| check_name("`by`", by).map(|()| by.into()))
}

fn check_name(what: &str, name: &str) -> Result<(), Refusal> {
    if name.is_empty() || name.len() > NAME_BYTES || name.contains(char::is_control) {
        return invalid(format!("{what} has 1 to {NAME_BYTES} printable characters"));
    }
    Ok(())
}

fn invalid<T>(message: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::Invalid(message.into()))
}
