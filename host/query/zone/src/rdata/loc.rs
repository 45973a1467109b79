//! LOC records: geographical locations (RFC 1876).

use crate::lexer::Token;
use crate::numbers::decimal;

/// The encoding of zero degrees. Angles are in thousandths of an arc second.
const ZERO_ANGLE: u32 = 1 << 31;
const DEGREE: u32 = 3_600_000;
const MINUTE: u32 = 60_000;
/// The encoding of zero altitude. Altitudes are in centimetres from 100 km below the reference.
const ZERO_ALTITUDE: u64 = 10_000_000;
/// The default size, horizontal precision and vertical precision, in centimetres (§3).
const DEFAULT_SIZES: [u64; 3] = [100, 1_000_000, 1000];
const VERSION: u8 = 0;

pub(super) fn encode(tokens: &[Token]) -> Option<Vec<u8>> {
    let mut words = tokens.iter().map(|token| token.text);
    let latitude = parse_angle(&mut words, *b"NS", 90)?;
    let longitude = parse_angle(&mut words, *b"EW", 180)?;
    let altitude = match words.next()? {
        [b'-', depth @ ..] => ZERO_ALTITUDE.checked_sub(parse_centimetres(depth)?)?,
        [b'+', height @ ..] | height => ZERO_ALTITUDE.checked_add(parse_centimetres(height)?)?,
    };

    let mut rdata = vec![VERSION];
    for default in DEFAULT_SIZES {
        let centimetres = words.next().map_or(Some(default), parse_centimetres)?;
        rdata.push(encode_size(centimetres)?);
    }
    rdata.extend([latitude, longitude, altitude.try_into().ok()?].map(u32::to_be_bytes).concat());
    words.next().is_none().then_some(rdata)
}

/// Encodes a size as one digit and a power of ten, in four bits each.
fn encode_size(centimetres: u64) -> Option<u8> {
    let exponent = centimetres.checked_ilog10().unwrap_or(0);
    let digit = centimetres / 10_u64.pow(exponent);
    (exponent <= 9).then_some((digit as u8) << 4 | exponent as u8)
}

/// Parses degrees, optional minutes and seconds, and the letter of a hemisphere.
fn parse_angle<'a>(
    words: &mut impl Iterator<Item = &'a [u8]>,
    [positive, negative]: [u8; 2],
    max_degrees: u32,
) -> Option<u32> {
    let degrees = decimal::<u32>(words.next()?).filter(|&degrees| degrees <= max_degrees)?;
    let mut angle = degrees * DEGREE;

    for index in 0..3 {
        let word = words.next()?;
        let is_in_range = angle <= max_degrees * DEGREE;
        if word.eq_ignore_ascii_case(&[positive]) {
            return is_in_range.then(|| ZERO_ANGLE + angle);
        }
        if word.eq_ignore_ascii_case(&[negative]) {
            return is_in_range.then(|| ZERO_ANGLE - angle);
        }

        angle += if index == 0 {
            decimal::<u32>(word).filter(|&minutes| minutes < 60)? * MINUTE
        } else {
            parse_fixed_point(word, 3).filter(|&thousandths| thousandths < u64::from(MINUTE))?
                as u32
        };
    }
    None
}

/// Parses metres, with an optional `m`, into centimetres.
fn parse_centimetres(text: &[u8]) -> Option<u64> {
    let metres = text.strip_suffix(b"m").or(text.strip_suffix(b"M")).unwrap_or(text);
    parse_fixed_point(metres, 2)
}

/// Parses a number with at most `places` decimal places, and multiplies it by 10^`places`.
fn parse_fixed_point(text: &[u8], places: usize) -> Option<u64> {
    let mut parts = text.splitn(2, |&byte| byte == b'.');
    let integer = parts.next()?;
    let fraction = parts.next().unwrap_or_default();
    if integer.is_empty() && fraction.is_empty() {
        return None;
    }

    let padding = vec![b'0'; places.checked_sub(fraction.len())?];
    decimal(&[integer, fraction, &padding].concat())
}

pub(super) fn is_valid(rdata: &[u8]) -> bool {
    let [VERSION, size, horizontal, vertical, rest @ ..] = rdata else { return false };
    let (&[latitude, longitude, _altitude], []) = rest.as_chunks() else { return false };

    let is_size = |byte: &u8| byte >> 4 <= 9 && byte & 0x0f <= 9;
    let is_within =
        |angle, degrees| u32::from_be_bytes(angle).abs_diff(ZERO_ANGLE) <= degrees * DEGREE;
    [size, horizontal, vertical].into_iter().all(is_size)
        && is_within(latitude, 90)
        && is_within(longitude, 180)
}

/// Returns whether each size of zero is written without an exponent.
pub(super) fn has_valid_sizes(rdata: &[u8]) -> bool {
    rdata.iter().skip(1).take(DEFAULT_SIZES.len()).all(|&size| size == 0 || size >> 4 != 0)
}
