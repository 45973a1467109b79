//! Address prefix lists (RFC 3123).

use std::net::IpAddr;

use super::field::Flaw;
use crate::lexer::Token;
use crate::slip::quote;

pub(super) fn encode(tokens: &[Token], out: &mut Vec<u8>) -> Result<(), Flaw> {
    tokens.iter().try_for_each(|Token { text, .. }| {
        put_item(text, out).ok_or_else(|| Flaw::Bad(quote(text), "a family and a prefix"))
    })
}

fn put_item(text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let text = str::from_utf8(text).ok()?;
    let (negated, text) = text.strip_prefix('!').map_or((0, text), |rest| (0x80, rest));
    let (family, network) = text.split_once(':')?;
    let (address, prefix) = network.split_once('/')?;
    let (family, prefix): (u8, u8) = (family.parse().ok()?, prefix.parse().ok()?);
    let mut octets = match (family, address.parse().ok()?) {
        (1, IpAddr::V4(address)) if prefix <= 32 => address.octets().to_vec(),
        (2, IpAddr::V6(address)) if prefix <= 128 => address.octets().to_vec(),
        _ => return None,
    };
    while octets.pop_if(|last| *last == 0).is_some() {}
    out.extend([0, family, prefix, negated | octets.len() as u8]);
    out.extend(octets);
    Some(())
}

pub(super) fn is_valid(mut data: &[u8]) -> bool {
    while let [_, _, _, length, rest @ ..] = data {
        let Some(rest) = rest.get(usize::from(length & 0x7f)..) else { return false };
        data = rest;
    }
    data.is_empty()
}
