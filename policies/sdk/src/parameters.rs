//! Reads the operator's parameters, with errors written for the operator.

use serde::de::DeserializeOwned;

/// A parameter that the policy does not know is an error, since it is most likely misspelt.
pub(crate) fn read<P: DeserializeOwned>(json: &str) -> Result<P, String> {
    let mut unknown = None;
    let mut note = |path: serde_ignored::Path| {
        unknown.get_or_insert_with(|| path.to_string());
    };
    let mut reader = serde_json::Deserializer::from_str(json);
    let result =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(&mut reader, &mut note));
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

/// For `configure`: refuses the first of these parameters, given by name, that is below 0.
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
