//! Checks record data in wire form, whichever way it was written. One malformed record would
//! make resolvers discard every reply that holds it.

use windrose_dns::{RecordType, name};

use super::field::Field;
use super::layout::Layout;
use super::{apl, loc, svcb};
use crate::slip::{Result, slip};

/// Also puts the names in `data` in lower case.
pub(super) fn check(record_type: RecordType, layout: Layout, data: &mut [u8]) -> Result {
    let bad = |what: &str| {
        let fix = format!("write it as in `{record_type} {}`", layout.example);
        slip(format!("the {record_type} record {what}"), fix)
    };
    let mut at = 0;
    for &(label, mut field) in layout.fields {
        if field == Field::Gateway {
            match Field::gateway(data) {
                Some(gateway) => field = gateway,
                None if data.get(1) == Some(&0) => continue,
                None => return Err(bad("has an unknown gateway type")),
            }
        }
        if field == Field::ServiceParameters {
            svcb::check(&data[at..])?;
        }
        let length =
            measure(field, &data[at..]).ok_or_else(|| bad(&format!("has a malformed {label}")))?;
        if field == Field::Name {
            data[at..at + length].make_ascii_lowercase();
        }
        at += length;
    }
    if at != data.len() {
        return Err(bad("has surplus data"));
    }
    match digest_lengths(record_type, data) {
        Some((found, expected)) if found != expected => {
            Err(bad(&format!("has a digest of {found} bytes, where its type takes {expected}")))
        }
        _ => Ok(()),
    }
}

/// The length of the field at the start of `data`, if it is whole and well formed.
fn measure(field: Field, data: &[u8]) -> Option<usize> {
    let all_if = |valid: bool| valid.then_some(data.len());
    let length = match field {
        Field::U8 | Field::Algorithm | Field::DigestType => 1,
        Field::U16 | Field::Type | Field::CertificateType => 2,
        Field::U32 | Field::Period | Field::Time | Field::Ipv4 => 4,
        Field::Ipv6 => 16,
        Field::Eui(length) => length,
        Field::Name => name::split(data)?.0.len(),
        Field::Text | Field::Salt | Field::Base32 => 1 + usize::from(*data.first()?),
        Field::Tag => {
            let tag = data.get(1..=usize::from(*data.first()?))?;
            (!tag.is_empty() && tag.iter().all(u8::is_ascii_alphanumeric))
                .then_some(1 + tag.len())?
        }
        Field::Texts => all_if(strings(data).is_some())?,
        Field::Hex | Field::Base64 => all_if(!data.is_empty())?,
        Field::Types => all_if(is_bitmap(data))?,
        Field::Position => all_if(loc::is_valid(data))?,
        Field::Prefixes => all_if(apl::is_valid(data))?,
        Field::LongText | Field::ServiceParameters | Field::Gateway => data.len(),
    };
    (length <= data.len()).then_some(length)
}

/// Splits one or more strings that each have a length byte.
pub(super) fn strings(mut data: &[u8]) -> Option<Vec<&[u8]>> {
    let mut strings = Vec::new();
    while strings.is_empty() || !data.is_empty() {
        let (&length, rest) = data.split_first()?;
        let (string, rest) = rest.split_at_checked(length.into())?;
        strings.push(string);
        data = rest;
    }
    Some(strings)
}

fn is_bitmap(mut data: &[u8]) -> bool {
    let mut previous = None;
    while let [window, length @ 1..=32, rest @ ..] = data {
        match rest.split_at_checked(usize::from(*length)) {
            Some(([.., 1..=0xff], rest)) if previous < Some(window) => {
                (previous, data) = (Some(window), rest)
            }
            _ => return false,
        }
    }
    data.is_empty()
}

/// The length that a digest has and the one that its type calls for, where that is known.
fn digest_lengths(record_type: RecordType, data: &[u8]) -> Option<(usize, usize)> {
    match (record_type, data) {
        (
            RecordType::DS | RecordType::CDS | RecordType::DLV,
            [_, _, _, kind @ (1 | 2 | 4), digest @ ..],
        )
        | (RecordType::SSHFP, [_, kind @ (1 | 2), digest @ ..]) => {
            Some((digest.len(), [20, 32, 0, 48][usize::from(kind - 1)]))
        }
        _ => None,
    }
}
