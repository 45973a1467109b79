//! Turns the text of a record's data into its wire form.

mod apl;
mod field;
mod layout;
mod loc;
mod svcb;
mod wire;

use windrose_dns::{NameBuf, RecordType, name};

use crate::lexer::Token;
use crate::limits;
use crate::period::decimal;
use crate::slip::{Result, quote, slip};

/// Appends the wire form to `out`, which is empty. Names come out whole and in lower case.
pub(crate) fn encode(
    record_type: RecordType,
    mut tokens: &[Token],
    origin: &[u8],
    out: &mut Vec<u8>,
) -> Result {
    if record_type.is_meta() {
        return Err(slip(format!("a zone cannot hold {record_type} records"), "remove the record"));
    }
    let layout = layout::of(record_type);
    if let [Token { text: b"\\#", quoted: false, .. }, rest @ ..] = tokens {
        read_generic(rest, out)?;
    } else {
        let layout = layout.ok_or_else(|| {
            let message = format!("{record_type} data can only be read in its generic form");
            slip(message, "write it as \\# LENGTH HEX")
        })?;
        let fix = || format!("write it as in `{record_type} {}`", layout.example);
        for &(label, field) in layout.fields {
            field.encode(&mut tokens, origin, out).map_err(|flaw| match flaw {
                field::Flaw::Missing => {
                    slip(format!("the {record_type} record has no {label}"), fix())
                }
                field::Flaw::Bad(text, what) => {
                    slip(format!("the {record_type} record's {label} {text} is not {what}"), fix())
                }
                field::Flaw::Other(slip) => slip,
            })?;
        }
        if let Some(surplus) = tokens.first() {
            let message = format!("{} follows a whole {record_type} record", quote(surplus.text));
            let is_comment = surplus.text.starts_with(b"#") || surplus.text.starts_with(b"//");
            return Err(slip(
                message,
                if is_comment { "start a comment with `;`".into() } else { fix() },
            ));
        }
    }
    if out.len() > limits::SET_BYTES {
        let message = format!("the record's data is longer than {} bytes", limits::SET_BYTES);
        return Err(slip(message, "shorten it"));
    }
    layout.map_or(Ok(()), |layout| wire::check(record_type, layout, out))
}

/// RFC 3597 §5.
fn read_generic(tokens: &[Token], out: &mut Vec<u8>) -> Result {
    const FIX: &str = "write \\# LENGTH HEX, as in \\# 2 abcd";
    let (length, digits) =
        tokens.split_first().ok_or_else(|| slip("the length is missing", FIX))?;
    let length: usize = decimal(length.text)
        .ok_or_else(|| slip(format!("{} is not a length", quote(length.text)), FIX))?;
    *out = field::hexadecimal(digits).ok_or_else(|| slip("the data is not hexadecimal", FIX))?;
    if out.len() != length {
        return Err(slip(format!("the data has {} bytes, not {length}", out.len()), FIX));
    }
    Ok(())
}

/// Reads an owner, an origin, or a name in a record's data.
pub(crate) fn read_name(text: &[u8], origin: &[u8]) -> Result<NameBuf> {
    if text == b"@" {
        return Ok(origin.iter().copied().collect());
    }
    name::parse(text, origin)
        .map_err(|cause| slip(format!("{} is not a name: {cause}", quote(text)), "correct it"))
}
