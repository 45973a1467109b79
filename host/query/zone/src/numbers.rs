//! Parses the numbers, durations and timestamps of zone files.

use std::time::UNIX_EPOCH;

/// Parses an unsigned decimal number. A sign or white space is not allowed.
pub(crate) fn decimal<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    if text.is_empty() {
        return None;
    }

    let mut number = 0_u64;
    for &byte in text {
        let digit = char::from(byte).to_digit(10)?;
        number = number.checked_mul(10)?.checked_add(digit.into())?;
    }
    number.try_into().ok()
}

/// Parses a duration: either seconds, or BIND's `1w2d3h4m5s` with units in either case.
pub fn parse_seconds(text: &[u8]) -> Option<u32> {
    if text.last()?.is_ascii_digit() {
        return decimal(text);
    }

    let mut total = 0_u32;
    for part in text.split_inclusive(u8::is_ascii_alphabetic) {
        let (unit, digits) = part.split_last()?;
        let unit_seconds = match unit.to_ascii_lowercase() {
            b's' => 1,
            b'm' => 60,
            b'h' => 3600,
            b'd' => 86_400,
            b'w' => 604_800,
            _ => return None,
        };
        total = total.checked_add(decimal::<u32>(digits)?.checked_mul(unit_seconds)?)?;
    }
    Some(total)
}

/// Parses an RRSIG timestamp: either Unix time, or `YYYYMMDDHHmmSS` (RFC 4034 §3.2).
pub(crate) fn parse_timestamp(text: &[u8]) -> Option<u32> {
    if text.len() != 14 {
        return decimal(text);
    }

    let text = str::from_utf8(text).ok().filter(|text| text.is_ascii())?;
    let [year, month, day, hour, minute, second] =
        [0..4, 4..6, 6..8, 8..10, 10..12, 12..14].map(|range| &text[range]);
    let rfc3339 = format!("{year}-{month}-{day}T{hour}:{minute}:{second}Z");
    let time = humantime::parse_rfc3339(&rfc3339).ok()?;

    // The field uses serial number arithmetic, so it wraps.
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_units_in_either_case() {
        for (text, expected) in [("0", 0), ("6h", 21_600), ("1W1d", 691_200), ("1h30M5s", 5405)] {
            assert_eq!(parse_seconds(text.as_bytes()), Some(expected), "{text}");
        }
        for text in ["", "h", "1h30", "-1", "+1", "1y", "1.5h", "4294967296", "8000w"] {
            assert_eq!(parse_seconds(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn timestamps_are_dates_or_unix_time() {
        assert_eq!(parse_timestamp(b"19700102000001"), Some(86_401));
        assert_eq!(parse_timestamp(b"86401"), Some(86_401));
        assert_eq!(parse_timestamp(b"19701302000001"), None);
    }
}
