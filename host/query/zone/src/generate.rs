//! BIND's `$GENERATE`.

use std::io::Write;

use crate::limits;
use crate::period::decimal;
use crate::slip::{Result, quote, slip};

/// No name or sensible record is wider.
const WIDEST: usize = 255;
/// Bounds the work of one step.
const LONGEST: usize = 4096;

/// Reads `start-stop` or `start-stop/step`, and takes its steps from `steps_left`.
pub(crate) fn range(
    text: &[u8],
    steps_left: &mut u64,
) -> Result<impl Iterator<Item = i64> + use<>> {
    let parse = || {
        let (bounds, step) = split(text, b'/').unwrap_or((text, b"1"));
        let (start, stop) = split(bounds, b'-')?;
        let [start, stop, step] = [start, stop, step].map(decimal::<i32>);
        Some((start?, stop?, step?)).filter(|&(start, stop, step)| start <= stop && step > 0)
    };
    let (start, stop, step) = parse().ok_or_else(|| {
        slip(format!("{} is not a range", quote(text)), "write it as 1-100, or 1-100/2 with a step")
    })?;
    *steps_left = steps_left.checked_sub(((stop - start) / step) as u64 + 1).ok_or_else(|| {
        let message = format!("the zone's ranges have more than {} steps", limits::GENERATED);
        slip(message, "use a wildcard, or split the zone")
    })?;
    Ok((start..=stop).step_by(step as usize).map(i64::from))
}

/// Writes `template` to `out` with each `$` or `${offset,width,base}` replaced.
pub(crate) fn expand(mut template: &[u8], value: i64, out: &mut Vec<u8>) -> Result {
    out.clear();
    while out.len() <= LONGEST {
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
                let written = split(rest, b'}').filter(|(form, _)| put(form, value, out).is_some());
                let (_, rest) = written.ok_or_else(|| {
                    let fix = "write ${offset,width,base} with a base of d, o, x, X, n or N, \
                               and no result below 0";
                    slip(format!("{} cannot be filled in", quote(template)), fix)
                })?;
                rest
            }
            [b'$', rest @ ..] => {
                put(b"0", value, out);
                rest
            }
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
        };
    }
    Err(slip(format!("the generated text is longer than {LONGEST} bytes"), "shorten it"))
}

fn put(form: &[u8], value: i64, out: &mut Vec<u8>) -> Option<()> {
    let mut parts = form.splitn(3, |&byte| byte == b',');
    let offset: i32 = str::from_utf8(parts.next()?).ok()?.parse().ok()?;
    let width = parts.next().map_or(Some(0), decimal::<usize>).filter(|&width| width <= WIDEST)?;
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

/// Hexadecimal digits as labels, lowest first. The width counts the dots.
fn nibbles(value: u32, width: usize) -> String {
    let digits = format!("{value:x}");
    let length = width.max(2 * digits.len() - 1);
    let padded = digits.chars().rev().chain(std::iter::repeat('0'));
    padded.flat_map(|digit| [digit, '.']).take(length).collect()
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// Turns `\"` into `"`, and leaves other escapes for the record's own reading.
pub(crate) fn unescape_quotes(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    while !text.is_empty() {
        let (piece, rest) = text.split_at(if text.len() > 1 && text[0] == b'\\' { 2 } else { 1 });
        plain.extend_from_slice(if piece == b"\\\"" { b"\"" } else { piece });
        text = rest;
    }
    plain
}
