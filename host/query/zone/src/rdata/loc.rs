//! Positions (RFC 1876).

use crate::lexer::Token;
use crate::period::decimal;

/// Angles are thousandths of an arc second, counted from here.
const EQUATOR: u32 = 1 << 31;
const DEGREE: u32 = 3_600_000;
/// Altitudes are centimetres, counted from 100 km below the reference.
const SEA_LEVEL: u64 = 10_000_000;

pub(super) fn encode(tokens: &[Token]) -> Option<Vec<u8>> {
    let mut words = tokens.iter().map(|token| token.text);
    let latitude = angle(&mut words, *b"NS", 90)?;
    let longitude = angle(&mut words, *b"EW", 180)?;
    let altitude = match words.next()? {
        [b'-', depth @ ..] => SEA_LEVEL.checked_sub(centimetres(depth)?)?,
        [b'+', height @ ..] | height => SEA_LEVEL.checked_add(centimetres(height)?)?,
    };
    // The version, then the size and the two precisions, with the defaults of §3.
    let mut data = vec![0];
    for default in [100, 1_000_000, 1000] {
        let length = words.next().map_or(Some(default), centimetres)?;
        let exponent = length.checked_ilog10().unwrap_or(0);
        data.push(
            ((length / 10_u64.pow(exponent)) << 4) as u8
                | u8::try_from(exponent).ok().filter(|&it| it <= 9)?,
        );
    }
    data.extend([latitude, longitude, altitude.try_into().ok()?].map(u32::to_be_bytes).concat());
    words.next().is_none().then_some(data)
}

/// Degrees, then optionally minutes and seconds, then one of `sides`.
fn angle<'a>(words: &mut impl Iterator<Item = &'a [u8]>, sides: [u8; 2], most: u32) -> Option<u32> {
    let mut total = decimal::<u32>(words.next()?).filter(|&degrees| degrees <= most)? * DEGREE;
    for step in 0..3 {
        let word = words.next()?;
        if let Some(side) = sides.iter().position(|&side| word.eq_ignore_ascii_case(&[side])) {
            return (total <= most * DEGREE).then(|| [EQUATOR + total, EQUATOR - total][side]);
        }
        total += match step {
            0 => decimal::<u32>(word).filter(|&minutes| minutes < 60)? * 60_000,
            _ => fixed_point(word, 3).filter(|&thousandths| thousandths < 60_000)? as u32,
        };
    }
    None
}

fn centimetres(text: &[u8]) -> Option<u64> {
    fixed_point(text.strip_suffix(b"m").or(text.strip_suffix(b"M")).unwrap_or(text), 2)
}

/// A decimal with at most `places` after its point, times ten to the power of `places`.
fn fixed_point(text: &[u8], places: usize) -> Option<u64> {
    let mut parts = text.splitn(2, |&byte| byte == b'.');
    let (whole, fraction) = (parts.next()?, parts.next().unwrap_or_default());
    let padding = vec![b'0'; places.checked_sub(fraction.len())?];
    decimal(&[whole, fraction, &padding].concat()).filter(|_| whole.len() + fraction.len() > 0)
}

pub(super) fn is_valid(data: &[u8]) -> bool {
    let [0, size, horizontal, vertical, rest @ ..] = data else { return false };
    let (&[latitude, longitude, _altitude], []) = rest.as_chunks() else { return false };
    let within = |angle, most| u32::from_be_bytes(angle).abs_diff(EQUATOR) <= most * DEGREE;
    [size, horizontal, vertical].iter().all(|&&it| it >> 4 <= 9 && it & 0x0f <= 9)
        && within(latitude, 90)
        && within(longitude, 180)
}
