//! Numbers and periods of time in zone files.

/// Digits alone: no sign and no white space.
pub(crate) fn decimal<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let add = |number: u64, digit: &u8| {
        number.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
    };
    text.first().and_then(|_| text.iter().try_fold(0, add))?.try_into().ok()
}

/// Seconds, or BIND's `1w2d3h4m5s` in any case.
pub fn seconds(text: &[u8]) -> Option<u32> {
    decimal(text).or_else(|| {
        let add = |total: u32, part: &[u8]| {
            let (unit, digits) = part.split_last()?;
            let unit = match unit.to_ascii_lowercase() {
                b's' => 1,
                b'm' => 60,
                b'h' => 3600,
                b'd' => 86_400,
                b'w' => 604_800,
                _ => return None,
            };
            total.checked_add(decimal::<u32>(digits)?.checked_mul(unit)?)
        };
        text.first().and_then(|_| text.split_inclusive(u8::is_ascii_alphabetic).try_fold(0, add))
    })
}

/// Seconds since 1970, given as such or as `YYYYMMDDHHmmSS` (RFC 4034 §3.2).
pub(crate) fn timestamp(text: &[u8]) -> Option<u32> {
    if text.len() != 14 {
        return decimal(text);
    }
    let text = str::from_utf8(text).ok().filter(|text| text.is_ascii())?;
    let [year, month, day, hour, minute, second] =
        [0..4, 4..6, 6..8, 8..10, 10..12, 12..14].map(|range| &text[range]);
    let time = humantime::parse_rfc3339(&format!("{year}-{month}-{day}T{hour}:{minute}:{second}Z"));
    // The field is a serial number, which wraps.
    Some(time.ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_take_units_in_any_case() {
        for (text, expected) in [("0", 0), ("6h", 21_600), ("1W1d", 691_200), ("1h30M5s", 5405)] {
            assert_eq!(seconds(text.as_bytes()), Some(expected), "{text}");
        }
        for text in ["", "h", "1h30", "-1", "+1", "1y", "1.5h", "4294967296", "8000w"] {
            assert_eq!(seconds(text.as_bytes()), None, "{text}");
        }
    }
}
