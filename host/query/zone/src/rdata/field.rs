//! The kinds of field that record data is made of, and their text forms.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use data_encoding::{BASE32HEX_NOPAD, BASE64, HEXLOWER_PERMISSIVE};
use windrose_dns::{RecordType, name};

use super::{apl, loc, read_name, svcb};
use crate::lexer::Token;
use crate::period::{decimal, seconds, timestamp};
use crate::slip::{Slip, quote, slip};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Field {
    U8,
    U16,
    U32,
    Period,
    Time,
    Ipv4,
    Ipv6,
    Name,
    Type,
    Algorithm,
    DigestType,
    CertificateType,
    Eui(usize),
    /// A string with a length byte.
    Text,
    /// A `Text` of letters and digits.
    Tag,
    Salt,
    Base32,
    /// An address or a name, by the record's second byte (RFC 4025 §2.3).
    Gateway,
    // The kinds from here on run to the end of the record.
    Texts,
    LongText,
    Hex,
    Base64,
    Types,
    Position,
    Prefixes,
    ServiceParameters,
}

pub(super) enum Flaw {
    Missing,
    /// The quoted text, and what it should have been.
    Bad(String, &'static str),
    Other(Box<Slip>),
}

impl From<Box<Slip>> for Flaw {
    fn from(slip: Box<Slip>) -> Self {
        Self::Other(slip)
    }
}

const ALGORITHMS: &[(&str, u8)] = &[
    ("RSAMD5", 1),
    ("DH", 2),
    ("DSA", 3),
    ("RSASHA1", 5),
    ("NSEC3DSA", 6),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECCGOST", 12),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
    ("INDIRECT", 252),
    ("PRIVATEDNS", 253),
    ("PRIVATEOID", 254),
];
const DIGEST_TYPES: &[(&str, u8)] = &[
    ("SHA-1", 1),
    ("SHA1", 1),
    ("SHA-256", 2),
    ("SHA256", 2),
    ("GOST", 3),
    ("SHA-384", 4),
    ("SHA384", 4),
];
const CERTIFICATE_TYPES: &[(&str, u16)] = &[
    ("PKIX", 1),
    ("SPKI", 2),
    ("PGP", 3),
    ("IPKIX", 4),
    ("ISPKI", 5),
    ("IPGP", 6),
    ("ACPKIX", 7),
    ("IACPKIX", 8),
    ("URI", 253),
    ("OID", 254),
];

impl Field {
    /// Takes the field's tokens and appends its wire form.
    pub(super) fn encode(
        self,
        tokens: &mut &[Token],
        origin: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Flaw> {
        let all = *tokens;
        let may_be_empty = matches!(self, Self::Types | Self::Prefixes | Self::ServiceParameters);
        let Some((Token { text, .. }, rest)) = all.split_first() else {
            return if may_be_empty { Ok(()) } else { Err(Flaw::Missing) };
        };
        *tokens = rest;
        let mut rest_of_record = || {
            *tokens = &[];
            all
        };
        let (written, what) = match self {
            Self::U8 => (put(out, decimal(text).map(u8::to_be_bytes)), "a number up to 255"),
            Self::U16 => (put(out, decimal(text).map(u16::to_be_bytes)), "a number up to 65535"),
            Self::U32 => {
                (put(out, decimal(text).map(u32::to_be_bytes)), "a number up to 4294967295")
            }
            Self::Period => (put(out, seconds(text).map(u32::to_be_bytes)), "a period of time"),
            Self::Time => (put(out, timestamp(text).map(u32::to_be_bytes)), "a time"),
            Self::Ipv4 => {
                (put(out, parse(text).map(|it: Ipv4Addr| it.octets())), "an IPv4 address")
            }
            Self::Ipv6 => {
                (put(out, parse(text).map(|it: Ipv6Addr| it.octets())), "an IPv6 address")
            }
            Self::Name => (put(out, Some(read_name(text, origin)?)), "a name"),
            Self::Type => {
                (put(out, RecordType::parse(text).map(|it| it.0.to_be_bytes())), "a type")
            }
            Self::Algorithm => (put(out, code(text, ALGORITHMS).map(|it| [it])), "an algorithm"),
            Self::DigestType => {
                (put(out, code(text, DIGEST_TYPES).map(|it| [it])), "a digest type")
            }
            Self::CertificateType => (
                put(out, code(text, CERTIFICATE_TYPES).map(u16::to_be_bytes)),
                "a certificate type",
            ),
            Self::Eui(length) => (put(out, eui(text, length)), "a hardware address"),
            Self::Text | Self::Tag => return Ok(put_text(text, out)?),
            Self::Salt if *text == b"-" => (put(out, Some([0])), "a salt"),
            Self::Salt => {
                (put(out, HEXLOWER_PERMISSIVE.decode(text).ok().and_then(counted)), "a salt")
            }
            Self::Base32 => {
                let hash = BASE32HEX_NOPAD.decode(&text.to_ascii_uppercase());
                (put(out, hash.ok().and_then(counted)), "base32hex")
            }
            Self::Gateway => match Self::gateway(out) {
                Some(field) => return field.encode(&mut &*all, origin, out),
                None => (*text == b".", "`.`"),
            },
            Self::Texts => {
                return Ok(rest_of_record().iter().try_for_each(|it| put_text(it.text, out))?);
            }
            Self::LongText => (put(out, Some(unescape(text)?)), "text"),
            Self::Hex => (put(out, hexadecimal(rest_of_record())), "an even number of hex digits"),
            Self::Base64 => (put(out, BASE64.decode(&join(rest_of_record())).ok()), "base64"),
            Self::Types => return put_types(rest_of_record(), out),
            Self::Position => (put(out, loc::encode(rest_of_record())), "the start of a position"),
            Self::Prefixes => return apl::encode(rest_of_record(), out),
            Self::ServiceParameters => return Ok(svcb::encode(rest_of_record(), out)?),
        };
        if written { Ok(()) } else { Err(Flaw::Bad(quote(text), what)) }
    }

    /// What the gateway of an IPSECKEY record is, given the data before it.
    pub(super) fn gateway(data: &[u8]) -> Option<Self> {
        [Self::Ipv4, Self::Ipv6, Self::Name].get(usize::from(data.get(1)?.checked_sub(1)?)).copied()
    }
}

fn put(out: &mut Vec<u8>, bytes: Option<impl AsRef<[u8]>>) -> bool {
    bytes.map(|bytes| out.extend_from_slice(bytes.as_ref())).is_some()
}

pub(super) fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// A number, or its mnemonic.
pub(super) fn code<T: Copy + TryFrom<u64>>(text: &[u8], names: &[(&str, T)]) -> Option<T> {
    let named = names.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
    named.map(|&(_, code)| code).or_else(|| decimal(text))
}

pub(super) fn counted(mut bytes: Vec<u8>) -> Option<Vec<u8>> {
    bytes.insert(0, bytes.len().try_into().ok()?);
    Some(bytes)
}

fn join(tokens: &[Token]) -> Vec<u8> {
    tokens.iter().flat_map(|token| token.text).copied().collect()
}

pub(super) fn hexadecimal(tokens: &[Token]) -> Option<Vec<u8>> {
    HEXLOWER_PERMISSIVE.decode(&join(tokens)).ok()
}

fn eui(text: &[u8], length: usize) -> Option<Vec<u8>> {
    let pairs: Vec<_> = text.split(|&byte| byte == b'-').collect();
    let well_formed = pairs.len() == length && pairs.iter().all(|pair| pair.len() == 2);
    HEXLOWER_PERMISSIVE.decode(&pairs.concat()).ok().filter(|_| well_formed)
}

pub(super) fn unescape(text: &[u8]) -> Result<Vec<u8>, Box<Slip>> {
    let (mut rest, mut bytes) = (text, Vec::new());
    while !rest.is_empty() {
        bytes.push(name::unescape(&mut rest).ok_or_else(|| {
            let fix = "follow a backslash with one character, or with three digits up to 255";
            slip(format!("{} has a bad escape", quote(text)), fix)
        })?);
    }
    Ok(bytes)
}

fn put_text(text: &[u8], out: &mut Vec<u8>) -> Result<(), Box<Slip>> {
    let bytes = unescape(text)?;
    let length = u8::try_from(bytes.len()).map_err(|_| {
        let message = format!("a string has {} bytes, and may have 255", bytes.len());
        slip(message, "split it as \"first part\" \"second part\"")
    })?;
    out.push(length);
    out.extend(bytes);
    Ok(())
}

/// RFC 4034 §4.1.2.
fn put_types(tokens: &[Token], out: &mut Vec<u8>) -> Result<(), Flaw> {
    let mut windows = BTreeMap::<u8, Vec<u8>>::new();
    for Token { text, .. } in tokens {
        let record_type =
            RecordType::parse(text).ok_or_else(|| Flaw::Bad(quote(text), "a type"))?;
        let [window, low] = record_type.0.to_be_bytes();
        let (bits, index) = (windows.entry(window).or_default(), usize::from(low / 8));
        bits.resize(bits.len().max(index + 1), 0);
        bits[index] |= 0x80 >> (low % 8);
    }
    for (window, bits) in windows {
        out.extend([window, bits.len() as u8]);
        out.extend(bits);
    }
    Ok(())
}
