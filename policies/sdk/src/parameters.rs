//! Reads the operator's parameters, with errors written for the operator.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

use crate::Settings;

/// Parses the parameters from JSON. An unknown parameter is an error, since it is most likely
/// misspelt.
pub(crate) fn read<P: DeserializeOwned>(json: &str) -> Result<P, String> {
    let mut unknown = None;
    let mut record_unknown = |path: serde_ignored::Path| {
        unknown.get_or_insert_with(|| path.to_string());
    };
    let mut reader = serde_json::Deserializer::from_str(json);
    let result = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(
        &mut reader,
        &mut record_unknown,
    ));
    if let Some(name) = unknown {
        return Err(format!("unknown parameter `{name}`"));
    }
    result.map_err(|error| {
        // The operator wrote no JSON, so a position in it would only mislead.
        let text = error.inner().to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        match error.path().iter().next() {
            Some(_) => format!("parameter `{}`: {cause}", error.path()),
            None => cause.replace("missing field", "missing parameter"),
        }
    })
}

/// A duration parameter: a number of seconds, or text such as `"30s"`, `"5m"` or `"1h"`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seconds(pub u32);

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(reader)?;
        let text =
            value.as_str().map_or(value.to_string(), |text| text.trim().to_ascii_lowercase());
        let units = [("s", 1), ("m", 60), ("min", 60), ("h", 3600), ("d", 86_400), ("", 1)];
        let seconds = units.into_iter().find_map(|(unit, length)| {
            text.strip_suffix(unit)?.trim().parse::<u32>().ok()?.checked_mul(length)
        });
        seconds.map(Self).ok_or_else(|| {
            D::Error::custom(format!(
                "{value} is not a duration; write one such as 30, \"30s\" or \"5m\""
            ))
        })
    }
}

impl Settings {
    /// The service's minimum and maximum TTL, with `min` and `max` as defaults. A default that
    /// conflicts with the other, configured bound is moved to that bound.
    pub fn ttl_bounds(&self, min: u32, max: u32) -> (u32, u32) {
        let min = self.min_ttl.unwrap_or(min);
        let max = self.max_ttl.unwrap_or(max.max(min));
        (min.min(max), max)
    }
}

/// Returns an error for the first of these named parameters that is below 0. Use it in `configure`.
pub fn not_negative(parameters: &[(&str, f64)]) -> Result<(), String> {
    let negative = parameters.iter().find(|(_, value)| *value < 0.0);
    negative.map_or(Ok(()), |(name, value)| Err(format!("`{name}` must be 0 or more, not {value}")))
}

#[cfg(test)]
mod tests {
    use super::read;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Sample {
        limit: u8,
    }

    #[test]
    fn errors_name_the_parameter() {
        let error = |json| read::<Sample>(json).unwrap_err();
        assert_eq!(read(r#"{"limit":3}"#), Ok(Sample { limit: 3 }));
        assert_eq!(error("{}"), "missing parameter `limit`");
        assert_eq!(error(r#"{"limt":3}"#), "unknown parameter `limt`");
        assert_eq!(
            error(r#"{"limit":"x"}"#),
            "parameter `limit`: invalid type: string \"x\", expected u8"
        );
    }
}
