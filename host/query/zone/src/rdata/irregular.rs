//! The parts of rare types' RDATA that are not a fixed sequence of plain fields.

use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use windrose_dns::name;

use super::field::{decode_base64, parse, parse_type};
use super::mnemonics::{SERVICES, parse_code};
use super::parse_name;
use crate::lexer::Token;
use crate::numbers::decimal;

/// The presentation and wire formats of the rest of a record's RDATA.
pub(super) struct Format {
    /// Converts all the tokens, given the origin.
    pub(super) encode: fn(&[Token], &[u8]) -> Option<Vec<u8>>,
    /// Returns whether the wire format is well formed, and converts the names in it to lower case.
    pub(super) validate: fn(&mut [u8]) -> bool,
    /// What an error message says that the first token is not.
    pub(super) expected: &'static str,
    pub(super) may_be_omitted: bool,
}

/// The bitmap of a WKS record (RFC 1035 §3.4.2).
pub(super) const WKS_PORTS: Format = Format {
    encode: |tokens, _| encode_bitmap(tokens, |text| parse_code(text, SERVICES)),
    validate: |bitmap| bitmap.len() <= 8192 && !bitmap.ends_with(&[0]),
    expected: "the start of a list of port numbers",
    may_be_omitted: true,
};

/// The bitmap of an NXT record, which covers the types 1 to 127 (RFC 2535 §5.2).
pub(super) const NXT_TYPES: Format = Format {
    encode: |tokens, _| encode_bitmap(tokens, |text| Some(parse_type(text)?.0)),
    validate: |bitmap| {
        let has_type_zero = bitmap.first().is_some_and(|first| first & 0x80 != 0);
        bitmap.len() <= 16 && !has_type_zero && !bitmap.ends_with(&[0])
    },
    expected: "the start of a list of types",
    may_be_omitted: true,
};

/// An NSAP address (RFC 1706 §7).
pub(super) const NSAP: Format = Format {
    encode: |tokens, _| match tokens {
        [Token { text: [b'0', b'x' | b'X', digits @ ..], .. }] => decode_dotted_hex(digits),
        _ => None,
    },
    validate: |address| !address.is_empty(),
    expected: "0x and an even number of hex digits",
    may_be_omitted: false,
};

const ATM_END_SYSTEM: u8 = 0;
const ATM_E164: u8 = 1;

/// An ATM address, after a byte that gives its format.
pub(super) const ATMA: Format = Format {
    encode: |tokens, _| match tokens {
        [Token { text: [b'+', digits @ ..], .. }] => {
            Some([vec![ATM_E164], without_dots(digits)].concat())
        }
        [Token { text, .. }] => Some([vec![ATM_END_SYSTEM], decode_dotted_hex(text)?].concat()),
        _ => None,
    },
    validate: |rdata| match rdata {
        [] | [_] => false,
        [ATM_E164, digits @ ..] => digits.iter().all(u8::is_ascii_digit),
        _ => true,
    },
    expected: "+ and digits, or an even number of hex digits",
    may_be_omitted: false,
};

/// All of an A6 record (RFC 2874 §3.1).
pub(super) const A6: Format = Format {
    encode: encode_a6,
    validate: validate_a6,
    expected: "followed by the address suffix and the name that it needs",
    may_be_omitted: false,
};

/// All of a HIP record (RFC 8005 §5).
pub(super) const HIP: Format = Format {
    encode: encode_hip,
    validate: validate_hip,
    expected: "a number followed by a HIT, a key and any rendezvous servers",
    may_be_omitted: false,
};

/// The data of a DOA record, for which `-` stands if it is empty.
pub(super) const DOA_DATA: Format = Format {
    encode: |tokens, _| match tokens {
        [Token { text: b"-", .. }] => Some(Vec::new()),
        _ => decode_base64(tokens),
    },
    validate: |_| true,
    expected: "base64 or `-`",
    may_be_omitted: false,
};

/// The discovery flag, the relay type and the relay of an AMTRELAY record (RFC 8777 §4.2).
pub(super) const AMT_RELAY: Format = Format {
    encode: encode_amt_relay,
    validate: validate_amt_relay,
    expected: "0 or 1 followed by a relay type and a relay of that type",
    may_be_omitted: false,
};

fn encode_bitmap(tokens: &[Token], parse_bit: fn(&[u8]) -> Option<u16>) -> Option<Vec<u8>> {
    let mut bitmap = Vec::new();
    for Token { text, .. } in tokens {
        let bit = usize::from(parse_bit(text)?);
        bitmap.resize(bitmap.len().max(bit / 8 + 1), 0);
        bitmap[bit / 8] |= 0x80 >> (bit % 8);
    }
    Some(bitmap)
}

fn without_dots(text: &[u8]) -> Vec<u8> {
    text.iter().copied().filter(|&byte| byte != b'.').collect()
}

fn decode_dotted_hex(text: &[u8]) -> Option<Vec<u8>> {
    HEXLOWER_PERMISSIVE.decode(&without_dots(text)).ok()
}

/// Converts a sequence of names to lower case, and returns how many there are.
fn lowercase_names(mut names: &mut [u8]) -> Option<usize> {
    let mut count = 0;
    while !names.is_empty() {
        let length = name::split(names)?.0.len();
        names.split_off_mut(..length)?.make_ascii_lowercase();
        count += 1;
    }
    Some(count)
}

fn encode_a6(mut tokens: &[Token], origin: &[u8]) -> Option<Vec<u8>> {
    let prefix_len =
        decimal::<u8>(tokens.split_off_first()?.text).filter(|&length| length <= 128)?;
    let mut rdata = vec![prefix_len];

    if prefix_len < 128 {
        let address: Ipv6Addr = parse(tokens.split_off_first()?.text)?;
        let suffix = address.to_bits() & u128::MAX >> prefix_len;
        rdata.extend(&suffix.to_be_bytes()[usize::from(prefix_len / 8)..]);
    }
    if prefix_len > 0 {
        rdata.extend(parse_name(tokens.split_off_first()?.text, origin).ok()?);
    }
    tokens.is_empty().then_some(rdata)
}

fn validate_a6(rdata: &mut [u8]) -> bool {
    let [prefix_len @ 0..=128, rest @ ..] = rdata else { return false };
    let suffix_len = 16 - usize::from(*prefix_len / 8);
    let Some((suffix, prefix_name)) = rest.split_at_mut_checked(suffix_len) else { return false };

    let is_padded =
        suffix.first().is_none_or(|first| first.leading_zeros() >= u32::from(*prefix_len % 8));
    is_padded && lowercase_names(prefix_name) == Some(usize::from(*prefix_len > 0))
}

fn encode_hip(tokens: &[Token], origin: &[u8]) -> Option<Vec<u8>> {
    let [algorithm, hit, key, servers @ ..] = tokens else { return None };
    let hit = HEXLOWER_PERMISSIVE.decode(hit.text).ok()?;
    let key = BASE64.decode(key.text).ok()?;

    let mut rdata = vec![hit.len().try_into().ok()?, decimal(algorithm.text)?];
    rdata.extend(u16::try_from(key.len()).ok()?.to_be_bytes());
    rdata.extend(hit);
    rdata.extend(key);
    for server in servers {
        rdata.extend(parse_name(server.text, origin).ok()?);
    }
    Some(rdata)
}

fn validate_hip(rdata: &mut [u8]) -> bool {
    let [hit_len @ 1..=255, _algorithm, high, low, rest @ ..] = rdata else { return false };
    let key_len = usize::from(u16::from_be_bytes([*high, *low]));
    let servers = rest.get_mut(usize::from(*hit_len) + key_len..);
    key_len > 0 && servers.and_then(lowercase_names).is_some()
}

/// The top bit of the byte that holds the relay type.
const DISCOVERY_OPTIONAL: u8 = 0x80;

fn encode_amt_relay(tokens: &[Token], origin: &[u8]) -> Option<Vec<u8>> {
    let [flag, relay_type, relay] = tokens else { return None };
    let flag = decimal::<u8>(flag.text).filter(|&flag| flag <= 1)?;
    let relay_type: u8 = decimal(relay_type.text)?;

    let relay = match relay_type {
        0 if relay.text == b"." => Vec::new(),
        1 => parse::<Ipv4Addr>(relay.text)?.octets().into(),
        2 => parse::<Ipv6Addr>(relay.text)?.octets().into(),
        3 => parse_name(relay.text, origin).ok()?.to_vec(),
        _ => return None,
    };
    Some([vec![(flag * DISCOVERY_OPTIONAL) | relay_type], relay].concat())
}

fn validate_amt_relay(rdata: &mut [u8]) -> bool {
    let [flag_and_type, relay @ ..] = rdata else { return false };
    match *flag_and_type & !DISCOVERY_OPTIONAL {
        0 => relay.is_empty(),
        1 => relay.len() == 4,
        2 => relay.len() == 16,
        3 => lowercase_names(relay) == Some(1),
        _ => true,
    }
}
