//! What the DNS server of Windows adds to the zone files that it writes.

use crate::lexer::Token;
use crate::lint::Warning;

/// The start of the comment at the top of its files, and how far into a file it is looked for.
const BANNER: &[u8] = b";  Database file ";
const BANNER_WITHIN: usize = 200;
const AGE_PREFIX: &[u8] = b"[AGE:";

/// Returns whether the text starts as the files of Windows do.
pub(crate) fn has_banner(text: &[u8]) -> bool {
    let start = &text[..text.len().min(BANNER_WITHIN)];
    start.split(|&byte| byte == b'\n').any(|line| line.starts_with(BANNER))
}

/// Returns whether this is the timestamp of a dynamically updated record, such as `[AGE:3634000]`.
pub(crate) fn is_timestamp(text: &[u8]) -> bool {
    let Some((prefix, [digits @ .., b']'])) = text.split_at_checked(AGE_PREFIX.len()) else {
        return false;
    };
    prefix.eq_ignore_ascii_case(AGE_PREFIX) && digits.iter().all(u8::is_ascii_digit)
}

/// Returns the warning for a WINS or WINSR record, given the tokens after its owner. Such a record
/// is a setting of the server, and not data.
pub(crate) fn check_wins(tokens: &[Token]) -> Option<Warning> {
    let is_before_type = |text: &[u8]| {
        text.first().is_some_and(u8::is_ascii_digit)
            || text.eq_ignore_ascii_case(b"IN")
            || is_timestamp(text)
    };
    let record_type = tokens.iter().find(|token| !is_before_type(token.text))?.text;
    let is_wins = [&b"WINS"[..], b"WINSR", b"WINS-R"]
        .iter()
        .any(|wins| wins.eq_ignore_ascii_case(record_type));
    is_wins.then(|| {
        let fix = "add records for the hosts that only WINS knows, and remove this one";
        Warning::new("WINS is not asked for missing names, so this record is ignored", fix)
    })
}

/// Rewrites the octal `\ooo` escapes of Windows as decimal `\DDD`. Returns none if there are none.
pub(crate) fn convert_escapes(text: &[u8]) -> Option<Vec<u8>> {
    let mut converted = text.to_vec();
    let mut rest = &mut converted[..];
    while !rest.is_empty() {
        let length = match rest {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                let byte = (*high - b'0') << 6 | (*middle - b'0') << 3 | (*low - b'0');
                [*high, *middle, *low] =
                    [byte / 100, byte / 10 % 10, byte % 10].map(|digit| b'0' + digit);
                4
            }
            [b'\\', _, ..] => 2,
            _ => 1,
        };
        rest = &mut rest[length..];
    }
    (converted != text).then_some(converted)
}
