//! Validates RDATA in wire format, however it was written. One malformed record would make
//! resolvers discard every reply that contains it.

use windrose_dns::{RecordType, name};

use super::field::Field;
use super::layout::Layout;
use super::{apl, loc, svcb};
use crate::error::{Result, parse_error};

/// Validates `rdata`, and converts the names in it to lower case.
pub(super) fn validate(record_type: RecordType, layout: Layout, rdata: &mut [u8]) -> Result {
    let invalid = |problem: &str| {
        let fix = format!("write it as in `{record_type} {}`", layout.example);
        parse_error(format!("the {record_type} record {problem}"), fix)
    };

    let mut offset = 0;
    for &(label, mut field) in layout.fields {
        if matches!(field, Field::Gateway) {
            match Field::gateway(rdata) {
                Some(gateway) => field = gateway,
                None if rdata.get(1) == Some(&0) => continue,
                None => return Err(invalid("has an unknown gateway type")),
            }
        }
        let rest = &mut rdata[offset..];
        if matches!(field, Field::SvcParams) {
            svcb::validate(rest)?;
        }

        let length = field_length(field, rest)
            .ok_or_else(|| invalid(&format!("has a malformed {label}")))?;
        if matches!(field, Field::Name) {
            rest[..length].make_ascii_lowercase();
        }
        offset += length;
    }
    if offset != rdata.len() {
        return Err(invalid("has trailing data"));
    }

    match digest_lengths(record_type, rdata) {
        Some((actual, expected)) if actual != expected => Err(invalid(&format!(
            "has a digest of {actual} bytes, but its type requires {expected}"
        ))),
        _ => Ok(()),
    }
}

/// Returns the length of the field at the start of `rdata`, if it is complete and well formed.
fn field_length(field: Field, rdata: &mut [u8]) -> Option<usize> {
    let remainder = rdata.len();
    let remainder_if = |is_valid: bool| is_valid.then_some(remainder);
    let length = match field {
        Field::U8 | Field::Algorithm | Field::DigestType => 1,
        Field::KeyProtocol | Field::IpProtocol | Field::DsyncScheme => 1,
        Field::U16 | Field::Type | Field::CertificateType | Field::KeyFlags => 2,
        Field::Locator64 => 8,
        Field::U32 | Field::Duration | Field::Timestamp | Field::Ipv4 => 4,
        Field::Ipv6 => 16,
        Field::Eui(length) => length,
        Field::Name => name::split(rdata)?.0.len(),
        Field::Text | Field::Salt | Field::Base32 => 1 + usize::from(*rdata.first()?),
        Field::Tag => {
            let tag = rdata.get(1..=usize::from(*rdata.first()?))?;
            let is_valid = !tag.is_empty() && tag.iter().all(u8::is_ascii_alphanumeric);
            is_valid.then_some(1 + tag.len())?
        }
        Field::Texts => remainder_if(split_character_strings(rdata).is_some())?,
        Field::Hex | Field::Base64 => remainder_if(!rdata.is_empty())?,
        Field::TypeBitmap => remainder_if(is_type_bitmap(rdata))?,
        Field::Location => remainder_if(loc::is_valid(rdata))?,
        Field::Prefixes => remainder_if(apl::is_valid(rdata))?,
        Field::OptionalText => rdata.first().map_or(0, |&length| 1 + usize::from(length)),
        Field::Irregular(format) => remainder_if((format.validate)(rdata))?,
        Field::OptionalHex | Field::OptionalBase64 => remainder,
        Field::LongText | Field::SvcParams | Field::Gateway => remainder,
    };
    (length <= rdata.len()).then_some(length)
}

/// Splits `rdata` into one or more length-prefixed strings.
pub(super) fn split_character_strings(mut rdata: &[u8]) -> Option<Vec<&[u8]>> {
    let mut strings = Vec::new();
    while strings.is_empty() || !rdata.is_empty() {
        let length = usize::from(*rdata.split_off_first()?);
        strings.push(rdata.split_off(..length)?);
    }
    Some(strings)
}

/// Returns whether the windows are in increasing order, and none ends with a zero byte.
fn is_type_bitmap(mut rdata: &[u8]) -> bool {
    let mut previous_window = None;
    while let [window, length @ 1..=32, rest @ ..] = rdata {
        let Some((bitmap, rest)) = rest.split_at_checked(usize::from(*length)) else {
            return false;
        };
        if bitmap.ends_with(&[0]) || previous_window >= Some(window) {
            return false;
        }
        previous_window = Some(window);
        rdata = rest;
    }
    rdata.is_empty()
}

/// Returns the actual and the expected length of a digest, if its digest type is known.
fn digest_lengths(record_type: RecordType, rdata: &[u8]) -> Option<(usize, usize)> {
    let is_ds =
        matches!(record_type, RecordType::DS | RecordType::CDS | RecordType::DLV | RecordType::TA);
    let (digest_type, digest) = match rdata {
        [_, _, _, digest_type, digest @ ..] if is_ds => (digest_type, digest),
        [_, digest_type, digest @ ..] if record_type == RecordType::SSHFP => (digest_type, digest),
        _ => return None,
    };

    let expected = match digest_type {
        1 => 20,          // SHA-1
        2 => 32,          // SHA-256
        4 if is_ds => 48, // SHA-384
        _ => return None,
    };
    Some((digest.len(), expected))
}
