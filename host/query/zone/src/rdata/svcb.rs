//! The parameters of SVCB and HTTPS records (RFC 9460).

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::BASE64;

use super::field::{counted, parse, unescape};
use crate::lexer::Token;
use crate::period::decimal;
use crate::slip::{Result, quote, slip};

/// By key, with an example of each.
const KEYS: [(&str, &str); 9] = [
    ("mandatory", "=alpn,port"),
    ("alpn", "=h2,h3"),
    ("no-default-alpn", ""),
    ("port", "=8443"),
    ("ipv4hint", "=192.0.2.1"),
    ("ech", "=BASE64"),
    ("ipv6hint", "=2001:db8::1"),
    ("dohpath", "=/dns-query{?dns}"),
    ("ohttp", ""),
];
const MANDATORY: u16 = 0;
const ALPN: u16 = 1;
const NO_DEFAULT_ALPN: u16 = 2;
const PORT: u16 = 3;
const IPV4_HINT: u16 = 4;
const ECH: u16 = 5;
const IPV6_HINT: u16 = 6;
const OHTTP: u16 = 8;

pub(super) fn encode(tokens: &[Token], out: &mut Vec<u8>) -> Result {
    let mut parameters = BTreeMap::new();
    let mut tokens = tokens.iter().peekable();
    while let Some(Token { text, .. }) = tokens.next() {
        let mut parts = text.splitn(2, |&byte| byte == b'=');
        let (name, value) = (parts.next().unwrap_or_default(), parts.next());
        let quoted = tokens.next_if(|next| value == Some(b"") && next.quoted && next.joined);
        let value = unescape(quoted.map(|it| it.text).or(value).unwrap_or_default())?;
        let (key, is_named) = read_key(name).ok_or_else(|| {
            let known = KEYS.map(|(name, _)| name).join(", ");
            slip(format!("{} is not a parameter", quote(name)), format!("use {known} or key123"))
        })?;
        // §2.1: the value of a key given by number is its wire form.
        let value = if is_named { read_value(key, value) } else { Some(value) };
        if parameters.insert(key, value.ok_or_else(|| bad_value(key))?).is_some() {
            return Err(slip(format!("{} is given twice", quote(name)), "give it once"));
        }
    }
    for (key, value) in parameters {
        let length = u16::try_from(value.len()).map_err(|_| bad_value(key))?;
        out.extend([key, length].map(u16::to_be_bytes).concat());
        out.extend(value);
    }
    Ok(())
}

/// The key, and whether it was given by name.
fn read_key(name: &[u8]) -> Option<(u16, bool)> {
    let name = name.to_ascii_lowercase();
    let named = KEYS.iter().position(|(known, _)| known.as_bytes() == name);
    named
        .map(|key| (key as u16, true))
        .or_else(|| Some((decimal(name.strip_prefix(b"key")?)?, false)))
}

fn read_value(key: u16, value: Vec<u8>) -> Option<Vec<u8>> {
    let each = |read: fn(Vec<u8>) -> Option<Vec<u8>>| -> Option<Vec<Vec<u8>>> {
        split_list(&value)?.into_iter().map(read).collect()
    };
    Some(match key {
        MANDATORY => {
            let mut keys = each(|name| Some(read_key(&name)?.0.to_be_bytes().into()))?;
            keys.sort();
            keys.concat()
        }
        ALPN => each(counted)?.concat(),
        PORT => decimal::<u16>(&value)?.to_be_bytes().into(),
        IPV4_HINT => each(|text| Some(parse::<Ipv4Addr>(&text)?.octets().into()))?.concat(),
        IPV6_HINT => each(|text| Some(parse::<Ipv6Addr>(&text)?.octets().into()))?.concat(),
        ECH => BASE64.decode(&value).ok()?,
        _ => value,
    })
}

/// Appendix A.1: items are parted by commas, and have a second level of escapes.
fn split_list(value: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut items = vec![Vec::new()];
    let mut bytes = value.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b',' => items.push(Vec::new()),
            b'\\' => items.last_mut()?.push(bytes.next()?),
            _ => items.last_mut()?.push(byte),
        }
    }
    Some(items)
}

fn bad_value(key: u16) -> Box<crate::slip::Slip> {
    match KEYS.get(usize::from(key)) {
        Some((name, example)) => {
            slip(format!("`{name}` has a bad value"), format!("write it as in {name}{example}"))
        }
        None => slip(format!("`key{key}` has a bad value"), "correct it"),
    }
}

/// Checks parameters in wire form (§2.2, §7 and §8).
pub(super) fn check(mut data: &[u8]) -> Result {
    let (mut keys, mut mandatory) = (Vec::new(), Vec::new());
    while !data.is_empty() {
        let parameter = data.split_first_chunk().and_then(|(&[k0, k1, l0, l1], rest)| {
            let (value, rest) = rest.split_at_checked(u16::from_be_bytes([l0, l1]).into())?;
            Some((u16::from_be_bytes([k0, k1]), value, rest))
        });
        let (key, value, rest) =
            parameter.filter(|(key, ..)| keys.last() < Some(key)).ok_or_else(|| {
                slip("the parameters are cut short or out of order", "correct the data")
            })?;
        let is_list_of = |size| !value.is_empty() && value.len().is_multiple_of(size);
        let valid = match key {
            MANDATORY => {
                mandatory = value.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect();
                is_list_of(2) && mandatory[0] != MANDATORY && mandatory.is_sorted_by(|a, b| a < b)
            }
            ALPN => {
                super::wire::strings(value).is_some_and(|ids| ids.iter().all(|id| !id.is_empty()))
            }
            NO_DEFAULT_ALPN | OHTTP => value.is_empty(),
            PORT => value.len() == 2,
            IPV4_HINT => is_list_of(4),
            IPV6_HINT => is_list_of(16),
            _ => key != u16::MAX,
        };
        if !valid {
            return Err(bad_value(key));
        }
        keys.push(key);
        data = rest;
    }
    if !mandatory.iter().all(|key| keys.binary_search(key).is_ok()) {
        return Err(slip("`mandatory` names a parameter that is not there", "add the parameter"));
    }
    if keys.contains(&NO_DEFAULT_ALPN) && !keys.contains(&ALPN) {
        return Err(slip("`no-default-alpn` leaves no protocol", "add `alpn`"));
    }
    Ok(())
}
