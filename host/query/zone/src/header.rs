//! The fields between a record's owner name and its RDATA.

use windrose_dns::{CLASS_IN, MAX_TTL, RecordType};
use windrose_source::closest_match;

use crate::error::{Result, parse_error, quote};
use crate::lexer::Token;
use crate::numbers::{decimal, parse_seconds};
use crate::windows;

#[derive(Clone, Copy)]
pub(crate) struct RecordHeader {
    pub(crate) ttl: Option<u32>,
    pub(crate) record_type: RecordType,
}

/// Consumes the TTL and the class, which are optional and may come in either order, and the type.
pub(crate) fn parse_header(tokens: &mut &[Token], indented: bool) -> Result<RecordHeader> {
    let mut ttl = None;
    let mut has_class = false;
    loop {
        let Some(Token { text, .. }) = tokens.split_off_first() else {
            return Err(parse_error(
                "the record has no type",
                "add a type and data, such as A 192.0.2.1",
            ));
        };

        if windows::is_timestamp(text) {
            continue;
        }

        let starts_with_digit = text.first().is_some_and(u8::is_ascii_digit);
        if ttl.is_none() && starts_with_digit && !looks_like_address(text) {
            ttl = Some(parse_ttl(text)?);
        } else if !has_class && let Some(class) = parse_class(text) {
            if class != CLASS_IN {
                return Err(parse_error(
                    format!("class {} is not served", quote(text)),
                    "use class IN",
                ));
            }
            has_class = true;
        } else if let Some(record_type) = RecordType::parse(text) {
            return Ok(RecordHeader { ttl, record_type });
        } else {
            let may_be_owner = indented && ttl.is_none() && !has_class;
            let fix = suggest_type(text, may_be_owner);
            return Err(parse_error(format!("{} is not a record type", quote(text)), fix));
        }
    }
}

pub(crate) fn parse_ttl(text: &[u8]) -> Result<u32> {
    parse_seconds(text).filter(|&ttl| ttl <= MAX_TTL).ok_or_else(|| {
        let fix = format!("write seconds up to {MAX_TTL}, or units as in 1h30m");
        parse_error(format!("{} is not a TTL", quote(text)), fix)
    })
}

/// Parses a class mnemonic, or the generic form `CLASS123`.
fn parse_class(text: &[u8]) -> Option<u16> {
    const CLASSES: [(&[u8], u16); 4] = [(b"IN", CLASS_IN), (b"CH", 3), (b"CHAOS", 3), (b"HS", 4)];
    if let Some(&(_, class)) = CLASSES.iter().find(|(name, _)| text.eq_ignore_ascii_case(name)) {
        return Some(class);
    }

    let (prefix, number) = text.split_at_checked("CLASS".len())?;
    decimal(number).filter(|_| prefix.eq_ignore_ascii_case(b"CLASS"))
}

fn looks_like_address(text: &[u8]) -> bool {
    text.contains(&b'.') || text.contains(&b':')
}

/// Suggests a fix for `text`, which stands where a record type is expected.
fn suggest_type(text: &[u8], may_be_owner: bool) -> String {
    if may_be_owner {
        return "if it is a name, remove the white space before it".into();
    }
    if looks_like_address(text) {
        return "put a type before it, such as A or CNAME".into();
    }
    if text.eq_ignore_ascii_case(b"ALIAS") || text.eq_ignore_ascii_case(b"ANAME") {
        return "use the target's A and AAAA records, or a service".into();
    }

    let mnemonics = RecordType::NAMED.iter().map(|(name, _)| *name);
    match closest_match(&String::from_utf8_lossy(text), mnemonics) {
        Some(closest) => format!("did you mean {closest}?"),
        None => "write an unknown type as TYPE123 \\# LENGTH HEX".into(),
    }
}
