//! Domain names. The server stores names in uncompressed, lower-case wire format, so they can be
//! compared and hashed as bytes.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;

use arrayvec::ArrayVec;

/// The length of the longest name in wire format.
pub const MAX_NAME: usize = 255;
/// The length of the longest label.
pub const MAX_LABEL: usize = 63;
/// The root name in wire format.
pub const ROOT: &[u8] = &[0];

/// A wire-format name stored inline, without allocation.
pub type NameBuf = ArrayVec<u8, MAX_NAME>;

/// An owned, heap-allocated name in lower-case wire format.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<[u8]>);

/// The reason that text is not a valid name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("it has an empty label")]
    EmptyLabel,
    #[error("a label is longer than 63 bytes")]
    LabelTooLong,
    #[error("it is longer than 255 bytes")]
    NameTooLong,
    #[error("a backslash must be followed by one character, or by three digits up to 255")]
    BadEscape,
}

impl Name {
    /// Parses an absolute name, with or without the trailing dot.
    pub fn parse(text: &str) -> Result<Self, NameError> {
        parse(text.as_bytes(), ROOT).map(|wire| Self::from_wire(&wire))
    }

    /// Copies a name that is already in lower-case wire format.
    pub fn from_wire(wire: &[u8]) -> Self {
        Self(wire.into())
    }
}

impl Deref for Name {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Name {
    #[inline]
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&to_text(self))
    }
}

impl serde::Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Name {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Parses a name in presentation format (RFC 1035 §5.1). A name without a trailing dot is
/// relative to `origin`.
pub fn parse(mut text: &[u8], origin: &[u8]) -> Result<NameBuf, NameError> {
    let mut wire = NameBuf::new();
    let push = |wire: &mut NameBuf, byte| wire.try_push(byte).map_err(|_| NameError::NameTooLong);
    if text == b"." {
        push(&mut wire, 0)?;
        return Ok(wire);
    }

    loop {
        let label_start = wire.len();
        push(&mut wire, 0)?;
        while text.first().is_some_and(|&byte| byte != b'.') {
            let byte = unescape(&mut text).ok_or(NameError::BadEscape)?;
            push(&mut wire, byte.to_ascii_lowercase())?;
        }
        wire[label_start] = match wire.len() - label_start - 1 {
            0 => return Err(NameError::EmptyLabel),
            length @ 1..=MAX_LABEL => length as u8,
            _ => return Err(NameError::LabelTooLong),
        };

        let suffix = match text {
            [] => origin,
            [_dot] => ROOT,
            [_dot, rest @ ..] => {
                text = rest;
                continue;
            }
        };
        wire.try_extend_from_slice(suffix).map_err(|_| NameError::NameTooLong)?;
        return Ok(wire);
    }
}

/// Consumes one byte of zone-file text, which may be escaped as `\X` or `\DDD`.
pub fn unescape(text: &mut &[u8]) -> Option<u8> {
    let (byte, rest) = match **text {
        [b'\\', a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', ref rest @ ..] => {
            let digits = [a, b, c].map(|digit| u16::from(digit - b'0'));
            (u8::try_from(digits[0] * 100 + digits[1] * 10 + digits[2]).ok()?, rest)
        }
        [] | [b'\\'] | [b'\\', b'0'..=b'9', ..] => return None,
        [b'\\', byte, ref rest @ ..] | [byte, ref rest @ ..] => (byte, rest),
    };
    *text = rest;
    Some(byte)
}

/// Formats a name in presentation format. Only the root keeps its trailing dot.
pub fn to_text(name: &[u8]) -> String {
    let mut text = String::new();
    for label in labels(name) {
        for &byte in label {
            match byte {
                b'.' | b'\\' | b'"' | b'(' | b')' | b';' | b'@' | b'$' => {
                    text.extend(['\\', byte.into()]);
                }
                b'!'..=b'~' => text.push(byte.into()),
                _ => text.push_str(&format!("\\{byte:03}")),
            }
        }
        text.push('.');
    }

    if text.pop().is_none() {
        text.push('.');
    }
    text
}

/// Returns the name without its first label, or `None` for the root.
#[inline]
pub fn parent(name: &[u8]) -> Option<&[u8]> {
    match *name.first()? {
        0 => None,
        length => name.get(1 + usize::from(length)..),
    }
}

/// Returns the name itself, then each of its ancestors up to the root.
#[inline]
pub fn suffixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |name| parent(name))
}

/// Returns the labels from left to right, excluding the root label.
#[inline]
pub fn labels(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    suffixes(name).filter_map(|suffix| suffix.get(1..suffix.len() - parent(suffix)?.len()))
}

/// Returns whether `name` is `ancestor` or a subdomain of it.
#[inline]
pub fn is_within(name: &[u8], ancestor: &[u8]) -> bool {
    suffixes(name).find(|suffix| suffix.len() <= ancestor.len()) == Some(ancestor)
}

/// Returns whether the first label is `*`.
#[inline]
pub fn is_wildcard(name: &[u8]) -> bool {
    name.starts_with(b"\x01*")
}

/// Splits a valid uncompressed name off the front of `bytes`, and returns it with the remainder.
#[inline]
pub fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut end = 0;
    loop {
        match usize::from(*bytes.get(end)?) {
            0 => return bytes.split_at_checked(end + 1).filter(|_| end < MAX_NAME),
            length @ 1..=MAX_LABEL => end += 1 + length,
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parsing_ignores_case_and_the_trailing_dot() {
        for text in ["WWW.Example.com", "www.example.com.", "\\119ww.example.com"] {
            assert_eq!(&*Name::parse(text).unwrap(), b"\x03www\x07example\x03com\x00");
        }
        assert_eq!(&parse(b"a\\.", b"\x01b\x00").unwrap()[..], b"\x02a.\x01b\x00");
    }

    #[test]
    fn parsing_then_formatting_preserves_the_text() {
        for text in [".", "a\\.b.c", "\\000\\032\\\\.x", "*.0/25"] {
            assert_eq!(Name::parse(text).unwrap().to_string(), text);
        }
    }

    #[test]
    fn invalid_names_report_the_cause() {
        let longest = format!("{0}.{0}.{0}.{1}", "a".repeat(63), "a".repeat(61));
        assert_eq!(Name::parse(&longest).unwrap().len(), MAX_NAME);
        assert_eq!(Name::parse(&format!("{longest}a")), Err(NameError::NameTooLong));
        assert_eq!(Name::parse(&"a".repeat(64)), Err(NameError::LabelTooLong));
        for text in ["", "a..b", ".a", "a.."] {
            assert_eq!(Name::parse(text), Err(NameError::EmptyLabel), "{text}");
        }
        for text in ["a\\", "\\25", "\\256"] {
            assert_eq!(Name::parse(text), Err(NameError::BadEscape), "{text}");
        }
    }

    #[test]
    fn containment_respects_label_boundaries() {
        let within = |name, ancestor| {
            is_within(&Name::parse(name).unwrap(), &Name::parse(ancestor).unwrap())
        };
        assert!(within("a.b.c", "b.c") && within("b.c", "b.c") && within("c", "."));
        assert!(!within("a\\001b.c", "b.c") && !within("c", "b.c"));
    }
}
