//! Parsers for the kinds of argument that several commands take.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::de::DeserializeOwned;

/// Accepts one of `names`, and returns the variant of an API enum that has that name in JSON.
pub fn api_enum<T: DeserializeOwned + Clone + Send + Sync + 'static>(
    names: &'static [&str],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(names).try_map(|name| serde_json::from_value(name.into()))
}

/// Parses a duration into whole seconds.
pub fn parse_seconds(text: &str) -> Result<u32, &'static str> {
    windrose_model::parse_duration(text)
        .and_then(|duration| duration.as_secs().try_into().ok())
        .ok_or("write a time such as 90, 10m or 2d")
}
