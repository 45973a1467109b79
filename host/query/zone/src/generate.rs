//! BIND's `$GENERATE` directive.

use std::io::Write;

use crate::error::{Result, parse_error, quote};
use crate::limits;
use crate::numbers::decimal;

/// The widest field of a modifier. No name or sensible record is wider.
const MAX_WIDTH: usize = 255;
/// The longest text that a template may expand to. This bounds the work of one step.
const MAX_EXPANSION_BYTES: usize = 4096;

/// Parses `start-stop` or `start-stop/step`, and subtracts its number of steps from `steps_left`.
pub(crate) fn parse_range(
    text: &[u8],
    steps_left: &mut u64,
) -> Result<impl Iterator<Item = i64> + use<>> {
    let parse = || {
        let (bounds, step) = split_once(text, b'/').unwrap_or((text, b"1"));
        let (start, stop) = split_once(bounds, b'-')?;
        let start: i32 = decimal(start)?;
        let stop: i32 = decimal(stop)?;
        let step: i32 = decimal(step)?;
        (start <= stop && step > 0).then_some((start, stop, step))
    };
    let (start, stop, step) = parse().ok_or_else(|| {
        parse_error(
            format!("{} is not a range", quote(text)),
            "write it as 1-100, or 1-100/2 with a step",
        )
    })?;

    let steps = ((stop - start) / step) as u64 + 1;
    *steps_left = steps_left.checked_sub(steps).ok_or_else(|| {
        let message =
            format!("the zone's ranges have more than {} steps", limits::MAX_GENERATED_RECORDS);
        parse_error(message, "use a wildcard, or split the zone")
    })?;
    Ok((start..=stop).step_by(step as usize).map(i64::from))
}

/// Writes `template` to `out`, replacing each `$` or `${offset,width,base}` with `value`.
pub(crate) fn expand(mut template: &[u8], value: i64, out: &mut Vec<u8>) -> Result {
    out.clear();
    while out.len() <= MAX_EXPANSION_BYTES {
        template = match template {
            [] => return Ok(()),
            [b'\\', escaped, rest @ ..] => {
                out.extend([b'\\', *escaped]);
                rest
            }
            [b'$', b'$', rest @ ..] => {
                out.push(b'$');
                rest
            }
            [b'$', b'{', rest @ ..] => {
                if let Some((modifier, rest)) = split_once(rest, b'}')
                    && write_value(modifier, value, out).is_some()
                {
                    rest
                } else {
                    let fix = "write ${offset,width,base} with a base of d, o, x, X, n or N, \
                               and no result below 0";
                    return Err(parse_error(
                        format!("{} cannot be expanded", quote(template)),
                        fix,
                    ));
                }
            }
            [b'$', rest @ ..] => {
                write_value(b"0", value, out);
                rest
            }
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
        };
    }
    Err(parse_error(
        format!("the generated text is longer than {MAX_EXPANSION_BYTES} bytes"),
        "shorten it",
    ))
}

/// Formats `value` according to `modifier`, which is `offset[,width[,base]]`.
fn write_value(modifier: &[u8], value: i64, out: &mut Vec<u8>) -> Option<()> {
    let mut parts = modifier.splitn(3, |&byte| byte == b',');
    let offset: i32 = str::from_utf8(parts.next()?).ok()?.parse().ok()?;
    let width =
        parts.next().map_or(Some(0), decimal::<usize>).filter(|&width| width <= MAX_WIDTH)?;
    let value = u32::try_from(value + i64::from(offset)).ok()?;

    match parts.next().unwrap_or(b"d") {
        b"d" => write!(out, "{value:0width$}").ok(),
        b"o" => write!(out, "{value:0width$o}").ok(),
        b"x" => write!(out, "{value:0width$x}").ok(),
        b"X" => write!(out, "{value:0width$X}").ok(),
        b"n" => write!(out, "{}", nibbles(value, width)).ok(),
        b"N" => write!(out, "{}", nibbles(value, width).to_ascii_uppercase()).ok(),
        _ => None,
    }
}

/// Formats hexadecimal digits as labels, least significant first. `width` includes the dots.
fn nibbles(value: u32, width: usize) -> String {
    let digits = format!("{value:x}");
    let length = width.max(2 * digits.len() - 1);
    let padded = digits.chars().rev().chain(std::iter::repeat('0'));
    padded.flat_map(|digit| [digit, '.']).take(length).collect()
}

fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let position = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..position], &text[position + 1..]))
}

/// Replaces `\"` with `"`. Other escapes are left for the RDATA parser.
pub(crate) fn unescape_quotes(mut text: &[u8]) -> Vec<u8> {
    let mut unescaped = Vec::new();
    loop {
        text = match text {
            [] => return unescaped,
            [b'\\', b'"', rest @ ..] => {
                unescaped.push(b'"');
                rest
            }
            [b'\\', escaped, rest @ ..] => {
                unescaped.extend([b'\\', *escaped]);
                rest
            }
            [byte, rest @ ..] => {
                unescaped.push(*byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modifiers_set_the_offset_width_and_base() {
        let cases =
            [("h$-$$", "h26-$"), ("${-6,4}", "0020"), ("${0,0,X}", "1A"), ("${0,5,n}", "a.1.0")];
        for (template, expected) in cases {
            let mut out = Vec::new();
            expand(template.as_bytes(), 26, &mut out).unwrap();
            assert_eq!(out, expected.as_bytes(), "{template}");
        }
    }

    #[test]
    fn a_range_uses_up_its_steps() {
        let mut steps_left = 4;
        assert!(parse_range(b"1-6/2", &mut steps_left).unwrap().eq([1, 3, 5]));
        assert!(parse_range(b"1-2", &mut steps_left).is_err());
    }

    #[test]
    fn only_quotes_are_unescaped() {
        assert_eq!(unescape_quotes(br#"\"a\\\"\065\"#), br#""a\\"\065\"#);
    }
}
