//! Validates the substitution expression of a NAPTR record (RFC 3402 §3.2).

use crate::numbers::decimal;

/// The bytes of the order and the preference.
const STRINGS_OFFSET: usize = 4;
const CHARACTER_CLASSES: [&[u8]; 12] = [
    b"alnum", b"alpha", b"blank", b"cntrl", b"digit", b"graph", b"lower", b"print", b"punct",
    b"space", b"upper", b"xdigit",
];

/// Returns whether the third string of the RDATA is empty, or as in `!regex!replacement!i`.
pub(super) fn has_valid_expression(rdata: &[u8]) -> bool {
    let mut rest = rdata.get(STRINGS_OFFSET..).unwrap_or_default();
    let mut strings = std::iter::from_fn(|| {
        let length = usize::from(*rest.split_off_first()?);
        rest.split_off(..length)
    });
    strings.nth(2).is_some_and(|text| text.is_empty() || check_substitution(text).is_some())
}

fn check_substitution(mut text: &[u8]) -> Option<()> {
    let delimiter = *text.split_off_first()?;
    if matches!(delimiter, 0 | b'0'..=b'9' | b'\\' | b'i') || text.contains(&0) {
        return None;
    }

    let groups = count_groups(take_part(&mut text, delimiter)?)?;
    let mut replacement = take_part(&mut text, delimiter)?;
    while let Some(&byte) = replacement.split_off_first() {
        if byte == b'\\'
            && let digit @ b'0'..=b'9' = *replacement.split_off_first()?
            && !(1..=groups).contains(&usize::from(digit - b'0'))
        {
            return None;
        }
    }
    text.iter().all(|&flag| flag == b'i').then_some(())
}

/// Consumes the text up to and including the next delimiter that is not escaped.
fn take_part<'a>(text: &mut &'a [u8], delimiter: u8) -> Option<&'a [u8]> {
    let mut length = 0;
    while *text.get(length)? != delimiter {
        length += if text[length] == b'\\' { 2 } else { 1 };
    }
    Some(&text.split_off(..=length)?[..length])
}

/// What precedes a position in a regular expression.
#[derive(Clone, Copy, PartialEq)]
enum Previous {
    /// The start of the expression, or a `|`.
    Nothing,
    GroupStart,
    Atom,
    /// An anchor or a repetition, which cannot be repeated.
    Unrepeatable,
}

/// Returns the number of groups in a POSIX extended regular expression, if it is valid.
fn count_groups(mut regex: &[u8]) -> Option<usize> {
    use Previous::{Atom, GroupStart, Nothing, Unrepeatable};

    let mut groups = 0;
    let mut depth = 0;
    let mut previous = Nothing;
    while let Some(&byte) = regex.split_off_first() {
        previous = match byte {
            b'\\' => match *regex.split_off_first()? {
                digit @ b'1'..=b'9' if usize::from(digit - b'0') > groups => return None,
                _ => Atom,
            },
            b'[' => skip_bracket_expression(&mut regex).map(|()| Atom)?,
            b'{' if regex.first().is_some_and(u8::is_ascii_digit) => {
                skip_bound(&mut regex)?;
                (previous == Atom).then_some(Unrepeatable)?
            }
            b'*' | b'+' | b'?' => (previous == Atom).then_some(Unrepeatable)?,
            b'^' | b'$' => Unrepeatable,
            b'|' => matches!(previous, Atom | Unrepeatable).then_some(Nothing)?,
            b'(' => {
                groups += 1;
                depth += 1;
                GroupStart
            }
            b')' if depth > 0 => {
                depth -= 1;
                (previous != Nothing).then_some(Atom)?
            }
            _ => Atom,
        };
    }
    (depth == 0 && previous != Nothing).then_some(groups)
}

/// Consumes the rest of `{m}`, `{m,}` or `{m,n}`.
fn skip_bound(regex: &mut &[u8]) -> Option<()> {
    let mut limits = take_until(regex, b"}")?.splitn(2, |&byte| byte == b',');
    let min: u8 = decimal(limits.next()?)?;
    match limits.next() {
        None | Some([]) => Some(()),
        Some(max) => (min <= decimal(max)?).then_some(()),
    }
}

/// Consumes the rest of a bracket expression, such as `[^a-z[:digit:]]`.
fn skip_bracket_expression(regex: &mut &[u8]) -> Option<()> {
    *regex = regex.strip_prefix(b"^").unwrap_or(regex);
    let mut is_first = true;
    loop {
        if !std::mem::take(&mut is_first)
            && let Some(rest) = regex.strip_prefix(b"]")
        {
            *regex = rest;
            return Some(());
        }

        let start = take_bracket_item(regex)?;
        if let [b'-', end, ..] = **regex
            && end != b']'
        {
            regex.split_off_first();
            let end = take_bracket_item(regex)??;
            // BIND accepts any range that ends with `[`.
            if start.is_some_and(|start| start > end && end != b'[') || regex.starts_with(b"-") {
                return None;
            }
        }
    }
}

/// Consumes one item of a bracket expression, and returns its character, or none for a class.
fn take_bracket_item(regex: &mut &[u8]) -> Option<Option<u8>> {
    let [b'[', kind @ (b':' | b'=' | b'.'), ref rest @ ..] = **regex else {
        return regex.split_off_first().map(|&character| Some(character));
    };
    *regex = rest;

    let content = take_until(regex, &[kind, b']'])?;
    match kind {
        b':' => CHARACTER_CLASSES.contains(&content).then_some(None),
        b'=' => content.first().map(|_| None),
        _ => content.first().map(|&character| Some(character)),
    }
}

/// Consumes the text up to and including `end`, and returns what came before that.
fn take_until<'a>(text: &mut &'a [u8], end: &[u8]) -> Option<&'a [u8]> {
    let length = text.windows(end.len()).position(|window| window == end)?;
    Some(&text.split_off(..length + end.len())?[..length])
}
