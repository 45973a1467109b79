//! Converts RDATA from presentation format to wire format.

mod apl;
mod field;
mod irregular;
mod layout;
mod loc;
mod mnemonics;
mod naptr;
mod svcb;
mod values;
mod wire;

use windrose_dns::{NameBuf, RecordType, name};

use self::field::FieldError;
use self::layout::Layout;
use crate::error::{Result, parse_error, quote};
use crate::lexer::Token;
use crate::lint::Warning;
use crate::numbers::decimal;
use crate::{limits, lint};

/// Writes a record's RDATA to `out`, which must be empty. Names are written fully qualified and
/// in lower case.
///
/// A warning means that the record must not be served, though the rest of the zone may be.
pub(crate) fn encode(
    record_type: RecordType,
    tokens: &[Token],
    origin: &[u8],
    out: &mut Vec<u8>,
) -> Result<Option<Warning>> {
    if record_type.is_meta() {
        return Err(parse_error(
            format!("a zone cannot contain {record_type} records"),
            "remove the record",
        ));
    }

    let layout = layout::for_type(record_type);
    let is_generic = matches!(tokens, [Token { text: b"\\#", quoted: false, .. }, ..]);
    if is_generic {
        encode_generic(&tokens[1..], out)?;
    } else if let Some(layout) = layout {
        encode_fields(record_type, layout, tokens, origin, out)?;
    } else {
        let message = format!("{record_type} data can only be read in its generic form");
        return Err(parse_error(message, "write it as \\# LENGTH HEX"));
    }

    if out.len() > limits::MAX_RRSET_BYTES {
        let message = format!("the record's data is longer than {} bytes", limits::MAX_RRSET_BYTES);
        return Err(parse_error(message, "shorten it"));
    }

    let Some(layout) = layout else { return Ok(None) };
    let message = match wire::validate(record_type, layout, out) {
        Ok(()) => match values::check(record_type, out) {
            Some(problem) => format!("the {record_type} record {problem}"),
            None => return Ok(None),
        },
        Err(error) if is_generic && layout::for_rare_type(record_type).is_some() => error.message,
        Err(error) => return Err(error),
    };
    Ok(Some(Warning::not_served(&message)))
}

/// Encodes RDATA that is written in its type's own format.
fn encode_fields(
    record_type: RecordType,
    layout: Layout,
    mut tokens: &[Token],
    origin: &[u8],
    out: &mut Vec<u8>,
) -> Result {
    let fix = || format!("write it as in `{record_type} {}`", layout.example);
    for &(label, field) in layout.fields {
        field.encode(&mut tokens, origin, out).map_err(|error| match error {
            FieldError::Missing => {
                parse_error(format!("the {record_type} record has no {label}"), fix())
            }
            FieldError::Invalid { quoted, expected } => parse_error(
                format!("the {record_type} record's {label} {quoted} is not {expected}"),
                fix(),
            ),
            FieldError::Other(error) => error,
        })?;
    }

    let Some(extra) = tokens.first() else { return Ok(()) };
    let message = format!("{} follows a complete {record_type} record", quote(extra.text));
    let fix = if lint::looks_like_comment(extra.text) {
        "start a comment with `;`".into()
    } else {
        fix()
    };
    Err(parse_error(message, fix))
}

/// Encodes RDATA that is written in the generic format of RFC 3597 §5.
fn encode_generic(tokens: &[Token], out: &mut Vec<u8>) -> Result {
    const FIX: &str = "write \\# LENGTH HEX, as in \\# 2 abcd";
    let (length, digits) =
        tokens.split_first().ok_or_else(|| parse_error("the length is missing", FIX))?;
    let length: usize = decimal(length.text)
        .ok_or_else(|| parse_error(format!("{} is not a length", quote(length.text)), FIX))?;

    *out =
        field::decode_hex(digits).ok_or_else(|| parse_error("the data is not hexadecimal", FIX))?;
    if out.len() != length {
        return Err(parse_error(format!("the data has {} bytes, not {length}", out.len()), FIX));
    }
    Ok(())
}

/// Parses an owner name, an origin, or a name in RDATA.
pub(crate) fn parse_name(text: &[u8], origin: &[u8]) -> Result<NameBuf> {
    if text == b"@" {
        return Ok(origin.iter().copied().collect());
    }
    name::parse(text, origin).map_err(|cause| {
        parse_error(format!("{} is not a name: {cause}", quote(text)), "correct it")
    })
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;
    use crate::lexer::{Entry, Lexer};

    fn to_hex(record_type: RecordType, text: &str) -> String {
        let mut entry = Entry::default();
        Lexer::new(text.as_bytes()).next(&mut entry).unwrap().unwrap();
        let mut rdata = Vec::new();
        encode(record_type, &entry.tokens, b"\x01z\0", &mut rdata).unwrap();
        HEXLOWER.encode(&rdata)
    }

    #[test]
    fn the_example_of_each_type_is_valid() {
        for &(_, record_type) in RecordType::NAMED.iter() {
            let Some(layout) = layout::for_type(record_type) else { continue };
            let example = layout
                .example
                .replace("HEX", &"00".repeat(32))
                .replace("BASE64", "AAAA")
                .replace("BASE32", "00000000");
            assert!(!to_hex(record_type, &example).is_empty(), "{record_type}");
        }
    }

    #[test]
    fn structured_fields_have_their_wire_format() {
        let cases = [
            (RecordType::LOC, "0 0 0.001 N 0 1 W -0.01m", "00121613800000017fff15a00098967f"),
            (RecordType::APL, "!1:192.0.2.0/24", "00011883c00002"),
            (RecordType::NSEC, "a A CAA", "0161017a00000140010140"),
            (RecordType::HTTPS, "1 . port=53 alpn=\"h2\"", "00010000010003026832000300020035"),
        ];
        for (record_type, text, expected) in cases {
            assert_eq!(to_hex(record_type, text), expected, "{record_type}");
        }
    }
}
