//! APL records: address prefix lists (RFC 3123).

use std::net::IpAddr;

use super::field::FieldError;
use crate::lexer::Token;

/// The top bit of an item's length byte.
const NEGATION_FLAG: u8 = 0x80;

pub(super) fn encode(tokens: &[Token], out: &mut Vec<u8>) -> Result<(), FieldError> {
    for Token { text, .. } in tokens {
        encode_item(text, out).ok_or_else(|| FieldError::invalid(text, "a family and a prefix"))?;
    }
    Ok(())
}

/// Encodes one `[!]family:address/prefix`.
fn encode_item(text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let text = str::from_utf8(text).ok()?;
    let (negation, text) = text.strip_prefix('!').map_or((0, text), |rest| (NEGATION_FLAG, rest));
    let (family, network) = text.split_once(':')?;
    let (address, prefix) = network.split_once('/')?;
    let family: u8 = family.parse().ok()?;
    let prefix: u8 = prefix.parse().ok()?;

    let mut octets = match (family, address.parse().ok()?) {
        (1, IpAddr::V4(address)) if prefix <= 32 => address.octets().to_vec(),
        (2, IpAddr::V6(address)) if prefix <= 128 => address.octets().to_vec(),
        _ => return None,
    };
    while octets.pop_if(|last| *last == 0).is_some() {}

    out.extend([0, family, prefix, negation | octets.len() as u8]);
    out.extend(octets);
    Some(())
}

pub(super) fn is_valid(mut rdata: &[u8]) -> bool {
    while let [_, _, _, length, rest @ ..] = rdata {
        let Some(rest) = rest.get(usize::from(length & !NEGATION_FLAG)..) else { return false };
        rdata = rest;
    }
    rdata.is_empty()
}

/// Returns whether each prefix fits its family, and has no trailing zero byte (§4).
pub(super) fn has_valid_prefixes(mut rdata: &[u8]) -> bool {
    while let [high, low, prefix, length, rest @ ..] = rdata {
        let Some((address, rest)) = rest.split_at_checked(usize::from(length & !NEGATION_FLAG))
        else {
            return false;
        };
        let fits = match [high, low] {
            [0, 1] => *prefix <= 32 && address.len() <= 4,
            [0, 2] => *prefix <= 128 && address.len() <= 16,
            _ => true,
        };
        if !fits || address.ends_with(&[0]) {
            return false;
        }
        rdata = rest;
    }
    true
}
