//! The field types that RDATA is made of, and their presentation formats.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use data_encoding::{BASE32HEX_NOPAD, BASE64, HEXLOWER_PERMISSIVE};
use windrose_dns::{RecordType, name};

use super::irregular::Format;
use super::mnemonics::{
    ALGORITHMS, CERTIFICATE_TYPES, DIGEST_TYPES, DSYNC_SCHEMES, IP_PROTOCOLS, KEY_PROTOCOLS,
    parse_code, parse_key_flags,
};
use super::{apl, loc, parse_name, svcb};
use crate::error::{ParseError, parse_error, quote};
use crate::lexer::Token;
use crate::numbers::{decimal, parse_seconds, parse_timestamp};

#[derive(Clone, Copy)]
pub(super) enum Field {
    U8,
    U16,
    U32,
    Duration,
    Timestamp,
    Ipv4,
    Ipv6,
    Name,
    Type,
    Algorithm,
    DigestType,
    CertificateType,
    KeyFlags,
    KeyProtocol,
    IpProtocol,
    DsyncScheme,
    /// An ILNP node identifier or locator.
    Locator64,
    /// An EUI-48 or EUI-64 address of this many bytes.
    Eui(usize),
    /// A character-string, which starts with a length byte.
    Text,
    /// A CAA tag, which is a `Text` of letters and digits.
    Tag,
    Salt,
    Base32,
    /// An IPSECKEY gateway. The RDATA's second byte gives its type (RFC 4025 §2.3).
    Gateway,
    // The remaining types extend to the end of the RDATA.
    Texts,
    /// A string without a length byte.
    LongText,
    Hex,
    Base64,
    TypeBitmap,
    Location,
    Prefixes,
    SvcParams,
    OptionalText,
    OptionalHex,
    OptionalBase64,
    Irregular(&'static Format),
}

/// Why a field could not be encoded.
pub(super) enum FieldError {
    Missing,
    Invalid { quoted: String, expected: &'static str },
    Other(Box<ParseError>),
}

impl FieldError {
    pub(super) fn invalid(text: &[u8], expected: &'static str) -> Self {
        Self::Invalid { quoted: quote(text), expected }
    }
}

impl From<Box<ParseError>> for FieldError {
    fn from(error: Box<ParseError>) -> Self {
        Self::Other(error)
    }
}

impl Field {
    /// Consumes the field's tokens, and appends its wire format to `out`.
    pub(super) fn encode(
        self,
        tokens: &mut &[Token],
        origin: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), FieldError> {
        let remaining = *tokens;
        let Some(Token { text, .. }) = tokens.split_off_first() else {
            return if self.may_be_omitted() { Ok(()) } else { Err(FieldError::Missing) };
        };
        let mut take_all = || {
            *tokens = &[];
            remaining
        };

        let (is_valid, expected) = match self {
            Self::U8 => (append(out, decimal(text).map(u8::to_be_bytes)), "a number up to 255"),
            Self::U16 => (append(out, decimal(text).map(u16::to_be_bytes)), "a number up to 65535"),
            Self::U32 => {
                (append(out, decimal(text).map(u32::to_be_bytes)), "a number up to 4294967295")
            }
            Self::Duration => {
                (append(out, parse_seconds(text).map(u32::to_be_bytes)), "a duration")
            }
            Self::Timestamp => {
                (append(out, parse_timestamp(text).map(u32::to_be_bytes)), "a timestamp")
            }
            Self::Ipv4 => {
                (append(out, parse(text).as_ref().map(Ipv4Addr::octets)), "an IPv4 address")
            }
            Self::Ipv6 => {
                (append(out, parse(text).as_ref().map(Ipv6Addr::octets)), "an IPv6 address")
            }
            Self::Name => (append(out, Some(parse_name(text, origin)?)), "a name"),
            Self::Type => {
                let code = parse_type(text).map(|record_type| record_type.0);
                (append(out, code.map(u16::to_be_bytes)), "a type")
            }
            Self::Algorithm => {
                (append(out, parse_code(text, ALGORITHMS).map(u8::to_be_bytes)), "an algorithm")
            }
            Self::DigestType => {
                (append(out, parse_code(text, DIGEST_TYPES).map(u8::to_be_bytes)), "a digest type")
            }
            Self::CertificateType => {
                let code = parse_code(text, CERTIFICATE_TYPES);
                (append(out, code.map(u16::to_be_bytes)), "a certificate type")
            }
            Self::KeyFlags => {
                (append(out, parse_key_flags(text).map(u16::to_be_bytes)), "a number up to 65535")
            }
            Self::KeyProtocol => (
                append(out, parse_code(text, KEY_PROTOCOLS).map(u8::to_be_bytes)),
                "a number up to 255",
            ),
            Self::IpProtocol => {
                (append(out, parse_code(text, IP_PROTOCOLS).map(u8::to_be_bytes)), "a protocol")
            }
            Self::DsyncScheme => {
                (append(out, parse_code(text, DSYNC_SCHEMES).map(u8::to_be_bytes)), "a scheme")
            }
            Self::Locator64 => (append(out, parse_locator64(text)), "four groups of hex digits"),
            Self::Eui(length) => (append(out, parse_eui(text, length)), "a hardware address"),
            Self::Text | Self::Tag | Self::OptionalText => {
                return Ok(encode_character_string(text, out)?);
            }
            Self::Salt if *text == b"-" => (append(out, Some([0])), "a salt"),
            Self::Salt => {
                let salt = HEXLOWER_PERMISSIVE.decode(text).ok();
                (append(out, salt.and_then(length_prefixed)), "a salt")
            }
            Self::Base32 => {
                let hash = BASE32HEX_NOPAD.decode(&text.to_ascii_uppercase()).ok();
                (append(out, hash.and_then(length_prefixed)), "base32hex")
            }
            Self::Gateway => match Self::gateway(out) {
                Some(field) => return field.encode(&mut &*remaining, origin, out),
                None => (*text == b".", "`.`"),
            },
            Self::Texts => {
                for token in take_all() {
                    encode_character_string(token.text, out)?;
                }
                return Ok(());
            }
            Self::LongText => (append(out, Some(unescape(text)?)), "text"),
            Self::Hex | Self::OptionalHex => {
                (append(out, decode_hex(take_all())), "an even number of hex digits")
            }
            Self::Base64 | Self::OptionalBase64 => {
                (append(out, decode_base64(take_all())), "base64")
            }
            Self::TypeBitmap => return encode_type_bitmap(take_all(), out),
            Self::Location => (append(out, loc::encode(take_all())), "the start of a position"),
            Self::Prefixes => return apl::encode(take_all(), out),
            Self::SvcParams => return Ok(svcb::encode(take_all(), out)?),
            Self::Irregular(format) => {
                (append(out, (format.encode)(take_all(), origin)), format.expected)
            }
        };
        if is_valid { Ok(()) } else { Err(FieldError::invalid(text, expected)) }
    }

    fn may_be_omitted(self) -> bool {
        match self {
            Self::TypeBitmap | Self::Prefixes | Self::SvcParams => true,
            Self::OptionalText | Self::OptionalHex | Self::OptionalBase64 => true,
            Self::Irregular(format) => format.may_be_omitted,
            _ => false,
        }
    }

    /// Returns the field type of an IPSECKEY record's gateway, given the start of its RDATA.
    pub(super) fn gateway(rdata: &[u8]) -> Option<Self> {
        match rdata.get(1)? {
            1 => Some(Self::Ipv4),
            2 => Some(Self::Ipv6),
            3 => Some(Self::Name),
            _ => None,
        }
    }
}

/// Appends `bytes` to `out`, and returns whether there were any to append.
fn append(out: &mut Vec<u8>, bytes: Option<impl AsRef<[u8]>>) -> bool {
    let Some(bytes) = bytes else { return false };
    out.extend_from_slice(bytes.as_ref());
    true
}

pub(super) fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Parses a record type's mnemonic or number.
pub(super) fn parse_type(text: &[u8]) -> Option<RecordType> {
    RecordType::parse(text).or_else(|| decimal(text).map(RecordType))
}

/// Parses four groups of up to four hex digits (RFC 6742 §2.1.2).
fn parse_locator64(text: &[u8]) -> Option<Vec<u8>> {
    let parse_group = |group: &str| {
        let is_hex = group.len() <= 4 && group.bytes().all(|byte| byte.is_ascii_hexdigit());
        u16::from_str_radix(group, 16).ok().filter(|_| is_hex).map(u16::to_be_bytes)
    };
    let groups: Vec<_> =
        str::from_utf8(text).ok()?.split(':').map(parse_group).collect::<Option<_>>()?;
    (groups.len() == 4).then(|| groups.concat())
}

/// Prepends a length byte, or returns `None` for more than 255 bytes.
pub(super) fn length_prefixed(mut bytes: Vec<u8>) -> Option<Vec<u8>> {
    bytes.insert(0, bytes.len().try_into().ok()?);
    Some(bytes)
}

fn concat(tokens: &[Token]) -> Vec<u8> {
    tokens.iter().flat_map(|token| token.text).copied().collect()
}

pub(super) fn decode_hex(tokens: &[Token]) -> Option<Vec<u8>> {
    HEXLOWER_PERMISSIVE.decode(&concat(tokens)).ok()
}

pub(super) fn decode_base64(tokens: &[Token]) -> Option<Vec<u8>> {
    BASE64.decode(&concat(tokens)).ok()
}

fn parse_eui(text: &[u8], length: usize) -> Option<Vec<u8>> {
    let pairs: Vec<_> = text.split(|&byte| byte == b'-').collect();
    if pairs.len() != length || pairs.iter().any(|pair| pair.len() != 2) {
        return None;
    }
    HEXLOWER_PERMISSIVE.decode(&pairs.concat()).ok()
}

/// Decodes the `\X` and `\DDD` escapes in `text`.
pub(super) fn unescape(text: &[u8]) -> Result<Vec<u8>, Box<ParseError>> {
    let mut rest = text;
    let mut bytes = Vec::new();
    while !rest.is_empty() {
        let byte = name::unescape(&mut rest).ok_or_else(|| {
            let fix = "follow a backslash with one character, or with three digits up to 255";
            parse_error(format!("{} has an invalid escape", quote(text)), fix)
        })?;
        bytes.push(byte);
    }
    Ok(bytes)
}

fn encode_character_string(text: &[u8], out: &mut Vec<u8>) -> Result<(), Box<ParseError>> {
    let bytes = unescape(text)?;
    let length = u8::try_from(bytes.len()).map_err(|_| {
        let message = format!("a string has {} bytes, but the limit is 255", bytes.len());
        parse_error(message, "split it as \"first part\" \"second part\"")
    })?;

    out.push(length);
    out.extend(bytes);
    Ok(())
}

/// Encodes the type bitmap of an NSEC, NSEC3 or CSYNC record (RFC 4034 §4.1.2).
fn encode_type_bitmap(tokens: &[Token], out: &mut Vec<u8>) -> Result<(), FieldError> {
    let mut windows = BTreeMap::<u8, Vec<u8>>::new();
    for Token { text, .. } in tokens {
        let record_type = parse_type(text).ok_or_else(|| FieldError::invalid(text, "a type"))?;
        let [window, bit] = record_type.0.to_be_bytes();
        let index = usize::from(bit / 8);

        let bitmap = windows.entry(window).or_default();
        bitmap.resize(bitmap.len().max(index + 1), 0);
        bitmap[index] |= 0x80 >> (bit % 8);
    }

    for (window, bitmap) in windows {
        out.extend([window, bitmap.len() as u8]);
        out.extend(bitmap);
    }
    Ok(())
}
