//! Durations and TTLs as operators write them.

use std::time::Duration;

use windrose_dns::MAX_TTL;

/// Parses a duration such as `250ms` or `5m`, or a bare number of seconds.
pub fn parse_duration(text: &str) -> Option<Duration> {
    match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // In lower case "5M" is five minutes, as in a zone file, and not five months.
        Err(_) => humantime::parse_duration(&text.trim().to_ascii_lowercase()).ok(),
    }
}

/// Parses a duration that is a valid TTL, and returns its seconds.
pub fn parse_ttl(text: &str) -> Option<u32> {
    parse_duration(text).and_then(duration_to_ttl)
}

/// Returns the duration in seconds, if that is a whole number and a valid TTL (RFC 2181 §8).
pub fn duration_to_ttl(duration: Duration) -> Option<u32> {
    let seconds = u32::try_from(duration.as_secs()).ok()?;
    (duration.subsec_nanos() == 0 && seconds <= MAX_TTL).then_some(seconds)
}
