//! The fields between a record's owner and its data.

use windrose_dns::{MAX_TTL, RecordType};
use windrose_source::closest_match;

use crate::lexer::Token;
use crate::period::{decimal, seconds};
use crate::slip::{Result, quote, slip};

#[derive(Clone, Copy)]
pub(crate) struct Head {
    pub(crate) ttl: Option<u32>,
    pub(crate) record_type: RecordType,
}

/// Takes the TTL and the class, which are optional and come in either order, and the type.
pub(crate) fn read_head(tokens: &mut &[Token], indented: bool) -> Result<Head> {
    let (mut ttl, mut has_class) = (None, false);
    loop {
        let Some((Token { text, .. }, rest)) = tokens.split_first() else {
            return Err(slip("the record has no type", "add a type and data, such as A 192.0.2.1"));
        };
        *tokens = rest;
        let is_address = || text.contains(&b'.') || text.contains(&b':');
        if ttl.is_none() && text.first().is_some_and(u8::is_ascii_digit) && !is_address() {
            ttl = Some(read_ttl(text)?);
        } else if !has_class && let Some(is_internet) = read_class(text) {
            if !is_internet {
                return Err(slip(format!("class {} is not served", quote(text)), "use class IN"));
            }
            has_class = true;
        } else if let Some(record_type) = RecordType::parse(text) {
            return Ok(Head { ttl, record_type });
        } else {
            let names = RecordType::NAMED.iter().map(|(name, _)| *name);
            let fix = match closest_match(&String::from_utf8_lossy(text), names) {
                _ if indented && ttl.is_none() && !has_class => {
                    "if it is a name, remove the white space before it".into()
                }
                _ if is_address() => "put a type before it, such as A or CNAME".into(),
                _ if [&b"ALIAS"[..], b"ANAME"].iter().any(|it| text.eq_ignore_ascii_case(it)) => {
                    "use the target's A and AAAA records, or a service".into()
                }
                Some(near) => format!("did you mean {near}?"),
                None => "write a type that has no name here as TYPE123 \\# LENGTH HEX".into(),
            };
            return Err(slip(format!("{} is not a record type", quote(text)), fix));
        }
    }
}

/// Whether the class is IN; none if `text` is no class.
fn read_class(text: &[u8]) -> Option<bool> {
    let is = |word: &[u8]| text.eq_ignore_ascii_case(word);
    if is(b"IN") || is(b"CH") || is(b"HS") || is(b"CHAOS") {
        return Some(is(b"IN"));
    }
    let (prefix, number) = text.split_at_checked(5)?;
    decimal::<u16>(number).filter(|_| prefix.eq_ignore_ascii_case(b"CLASS")).map(|class| class == 1)
}

pub(crate) fn read_ttl(text: &[u8]) -> Result<u32> {
    seconds(text).filter(|&ttl| ttl <= MAX_TTL).ok_or_else(|| {
        let fix = format!("write seconds up to {MAX_TTL}, or units as in 1h30m");
        slip(format!("{} is not a TTL", quote(text)), fix)
    })
}
