//! The SvcParams of SVCB and HTTPS records (RFC 9460).

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::BASE64;

use super::field::{length_prefixed, parse, unescape};
use super::wire::split_character_strings;
use crate::error::{ParseError, Result, parse_error, quote};
use crate::lexer::Token;
use crate::numbers::decimal;

/// The name of each SvcParamKey and an example value, indexed by key.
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
const DOH_PATH: u16 = 7;
const OHTTP: u16 = 8;

pub(super) fn encode(tokens: &[Token], out: &mut Vec<u8>) -> Result {
    let mut parameters = BTreeMap::new();
    let mut tokens = tokens.iter().peekable();
    while let Some(Token { text, .. }) = tokens.next() {
        let mut parts = text.splitn(2, |&byte| byte == b'=');
        let name = parts.next().unwrap_or_default();
        let unquoted = parts.next();
        let quoted = tokens.next_if(|next| unquoted == Some(b"") && next.quoted && next.joined);
        let value = unescape(quoted.map(|token| token.text).or(unquoted).unwrap_or_default())?;

        let (key, is_named) = parse_key(name).ok_or_else(|| {
            let known = KEYS.map(|(name, _)| name).join(", ");
            parse_error(
                format!("{} is not a parameter", quote(name)),
                format!("use {known} or key123"),
            )
        })?;
        // §2.1: the value of a key that is given by number is already in wire format.
        let value = if is_named {
            encode_value(key, value).ok_or_else(|| invalid_value(key))?
        } else {
            value
        };

        if parameters.insert(key, value).is_some() {
            return Err(parse_error(format!("{} is given twice", quote(name)), "give it once"));
        }
    }

    for (key, value) in parameters {
        let length = u16::try_from(value.len()).map_err(|_| invalid_value(key))?;
        out.extend(key.to_be_bytes());
        out.extend(length.to_be_bytes());
        out.extend(value);
    }
    Ok(())
}

/// Returns the key, and whether it was given by name instead of by number.
fn parse_key(name: &[u8]) -> Option<(u16, bool)> {
    let name = name.to_ascii_lowercase();
    match KEYS.iter().position(|(known, _)| known.as_bytes() == name) {
        Some(key) => Some((key as u16, true)),
        None => Some((decimal(name.strip_prefix(b"key")?)?, false)),
    }
}

fn encode_value(key: u16, value: Vec<u8>) -> Option<Vec<u8>> {
    let encode_items = |encode: fn(Vec<u8>) -> Option<Vec<u8>>| -> Option<Vec<Vec<u8>>> {
        split_list(&value)?.into_iter().map(encode).collect()
    };
    Some(match key {
        MANDATORY => {
            let mut keys = encode_items(|name| Some(parse_key(&name)?.0.to_be_bytes().into()))?;
            keys.sort();
            keys.concat()
        }
        ALPN => encode_items(length_prefixed)?.concat(),
        PORT => decimal::<u16>(&value)?.to_be_bytes().into(),
        IPV4_HINT => encode_items(|text| Some(parse::<Ipv4Addr>(&text)?.octets().into()))?.concat(),
        IPV6_HINT => encode_items(|text| Some(parse::<Ipv6Addr>(&text)?.octets().into()))?.concat(),
        ECH => BASE64.decode(&value).ok()?,
        _ => value,
    })
}

/// Splits a comma-separated list, which has a second level of escapes (appendix A.1).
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

fn invalid_value(key: u16) -> Box<ParseError> {
    match KEYS.get(usize::from(key)) {
        Some((name, example)) => parse_error(
            format!("`{name}` has an invalid value"),
            format!("write it as in {name}{example}"),
        ),
        None => parse_error(format!("`key{key}` has an invalid value"), "correct it"),
    }
}

/// Consumes one parameter in wire format, and returns its key and value.
fn take_parameter<'a>(rdata: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let (&key, rest) = rdata.split_first_chunk()?;
    let (&length, rest) = rest.split_first_chunk()?;
    let (value, rest) = rest.split_at_checked(u16::from_be_bytes(length).into())?;
    *rdata = rest;
    Some((u16::from_be_bytes(key), value))
}

/// Validates parameters in wire format (§2.2, §7 and §8).
pub(super) fn validate(mut rdata: &[u8]) -> Result {
    let mut keys = Vec::new();
    let mut mandatory = Vec::new();
    while !rdata.is_empty() {
        let parameter = take_parameter(&mut rdata).filter(|(key, _)| keys.last() < Some(key));
        let Some((key, value)) = parameter else {
            return Err(parse_error(
                "the parameters are truncated or out of order",
                "correct the data",
            ));
        };

        let is_list_of = |size| !value.is_empty() && value.len().is_multiple_of(size);
        let is_valid = match key {
            MANDATORY => {
                mandatory = value.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect();
                is_list_of(2) && mandatory[0] != MANDATORY && mandatory.is_sorted_by(|a, b| a < b)
            }
            ALPN => split_character_strings(value)
                .is_some_and(|ids| ids.iter().all(|id| !id.is_empty())),
            NO_DEFAULT_ALPN | OHTTP => value.is_empty(),
            PORT => value.len() == 2,
            IPV4_HINT => is_list_of(4),
            IPV6_HINT => is_list_of(16),
            _ => key != u16::MAX,
        };
        if !is_valid {
            return Err(invalid_value(key));
        }
        keys.push(key);
    }

    if !mandatory.iter().all(|key| keys.binary_search(key).is_ok()) {
        return Err(parse_error(
            "`mandatory` names a parameter that is missing",
            "add the parameter",
        ));
    }
    if keys.contains(&NO_DEFAULT_ALPN) && !keys.contains(&ALPN) {
        return Err(parse_error("`no-default-alpn` leaves no protocol", "add `alpn`"));
    }
    Ok(())
}

/// Returns what is wrong with the values of parameters that have passed [`validate`].
pub(super) fn check_values(mut rdata: &[u8]) -> Option<&'static str> {
    let mut parameters = std::iter::from_fn(|| take_parameter(&mut rdata));
    let (_, path) = parameters.find(|&(key, _)| key == DOH_PATH)?;
    let is_valid = str::from_utf8(path).is_ok_and(is_doh_path);
    (!is_valid).then_some("has a `dohpath` that is not a template such as /dns-query{?dns}")
}

/// Returns whether this is a relative URI template (RFC 6570) with the variable `dns`, as RFC 9461
/// §5 requires.
fn is_doh_path(path: &str) -> bool {
    let is_literal = |text| is_percent_encoded(text, |_| true);
    let mut pieces = path.split('{');
    if !pieces.next().is_some_and(|start| start.starts_with('/') && is_literal(start)) {
        return false;
    }

    let mut has_dns = false;
    for piece in pieces {
        let Some((expression, literal)) = piece.split_once('}') else { return false };
        let variables = expression.strip_prefix(['+', '#', '.', '/', ';', '?', '&']);
        for variable in variables.unwrap_or(expression).split(',') {
            let Some(name) = variable_name(variable) else { return false };
            has_dns |= name == "dns";
        }
        if !is_literal(literal) {
            return false;
        }
    }
    has_dns
}

/// Returns a template's variable without its modifier, if both are valid (RFC 6570 §2.3 and §2.4).
fn variable_name(variable: &str) -> Option<&str> {
    let name = match variable.split_once(':') {
        Some((name, length)) => {
            decimal::<u16>(length.as_bytes())
                .filter(|&max| max < 10_000 && !length.starts_with('0'))?;
            name
        }
        None => variable.strip_suffix('*').unwrap_or(variable),
    };
    let is_valid = is_percent_encoded(name, |byte| byte.is_ascii_alphanumeric() || byte == b'_');
    (is_valid && !name.is_empty()).then_some(name)
}

/// Returns whether the text has only allowed bytes, and `%` with two hex digits.
fn is_percent_encoded(text: &str, is_allowed: fn(u8) -> bool) -> bool {
    let bytes = text.as_bytes();
    bytes.iter().enumerate().all(|(index, &byte)| match byte {
        b'%' => {
            bytes.get(index + 1..index + 3).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
        }
        _ => is_allowed(byte),
    })
}
