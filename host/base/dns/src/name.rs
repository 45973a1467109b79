//! Domain names. Inside the server a name is its uncompressed wire form in lower case, so that
//! comparing and hashing names is comparing and hashing bytes.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;

use arrayvec::ArrayVec;

pub const MAX_NAME: usize = 255;
pub const MAX_LABEL: usize = 63;
pub const ROOT: &[u8] = &[0];

/// A name on the stack.
pub type NameBuf = ArrayVec<u8, MAX_NAME>;

/// A name on the heap.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<[u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("it has an empty label")]
    EmptyLabel,
    #[error("a label is longer than 63 bytes")]
    LongLabel,
    #[error("it is longer than 255 bytes")]
    LongName,
    #[error("a backslash must be followed by one character, or by three digits up to 255")]
    BadEscape,
}

impl Name {
    /// Reads an absolute name, with or without its final dot.
    pub fn parse(text: &str) -> Result<Self, NameError> {
        parse(text.as_bytes(), ROOT).map(|wire| Self::from_wire(&wire))
    }

    /// Copies a name that is already in the server's form.
    pub fn from_wire(wire: &[u8]) -> Self {
        Self(wire.into())
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Name {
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

/// Reads a name in the text form of RFC 1035 §5.1. One without a final dot is under `origin`.
pub fn parse(mut text: &[u8], origin: &[u8]) -> Result<NameBuf, NameError> {
    let mut wire = NameBuf::new();
    let push = |wire: &mut NameBuf, byte| wire.try_push(byte).map_err(|_| NameError::LongName);
    if text == b"." {
        return push(&mut wire, 0).map(|()| wire);
    }
    loop {
        let start = wire.len();
        push(&mut wire, 0)?;
        while text.first().is_some_and(|&byte| byte != b'.') {
            let byte = unescape(&mut text).ok_or(NameError::BadEscape)?;
            push(&mut wire, byte.to_ascii_lowercase())?;
        }
        wire[start] = match wire.len() - start - 1 {
            0 => return Err(NameError::EmptyLabel),
            length @ 1..=MAX_LABEL => length as u8,
            _ => return Err(NameError::LongLabel),
        };
        let ending = match text {
            [] => origin,
            [_dot] => ROOT,
            [_dot, rest @ ..] => {
                text = rest;
                continue;
            }
        };
        return wire.try_extend_from_slice(ending).map(|()| wire).map_err(|_| NameError::LongName);
    }
}

/// Takes one byte of zone-file text: a plain one, `\X` or `\DDD`.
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

/// The text form, without the final dot unless the name is the root.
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

/// The name without its first label; none for the root.
#[inline]
pub fn parent(name: &[u8]) -> Option<&[u8]> {
    match *name.first()? {
        0 => None,
        length => name.get(1 + usize::from(length)..),
    }
}

/// The name itself, then each of its ancestors up to the root.
#[inline]
pub fn suffixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |name| parent(name))
}

/// The labels from left to right, without the root's.
pub fn labels(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    suffixes(name).filter_map(|suffix| suffix.get(1..suffix.len() - parent(suffix)?.len()))
}

/// Whether `name` is `ancestor` or lies under it.
#[inline]
pub fn is_within(name: &[u8], ancestor: &[u8]) -> bool {
    suffixes(name).find(|suffix| suffix.len() <= ancestor.len()) == Some(ancestor)
}

pub fn is_wildcard(name: &[u8]) -> bool {
    name.starts_with(b"\x01*")
}

/// Splits an uncompressed name off the front of `bytes`, if a valid one is there.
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
    fn text_is_read_in_any_case_with_or_without_the_final_dot() {
        for text in ["WWW.Example.com", "www.example.com.", "\\119ww.example.com"] {
            assert_eq!(&*Name::parse(text).unwrap(), b"\x03www\x07example\x03com\x00");
        }
        assert_eq!(&parse(b"a\\.", b"\x01b\x00").unwrap()[..], b"\x02a.\x01b\x00");
    }

    #[test]
    fn text_survives_a_round_trip() {
        for text in [".", "a\\.b.c", "\\000\\032\\\\.x", "*.0/25"] {
            assert_eq!(Name::parse(text).unwrap().to_string(), text);
        }
    }

    #[test]
    fn bad_names_say_why() {
        let longest = format!("{0}.{0}.{0}.{1}", "a".repeat(63), "a".repeat(61));
        assert_eq!(Name::parse(&longest).unwrap().len(), MAX_NAME);
        assert_eq!(Name::parse(&format!("{longest}a")), Err(NameError::LongName));
        assert_eq!(Name::parse(&"a".repeat(64)), Err(NameError::LongLabel));
        for text in ["", "a..b", ".a", "a.."] {
            assert_eq!(Name::parse(text), Err(NameError::EmptyLabel), "{text}");
        }
        for text in ["a\\", "\\25", "\\256"] {
            assert_eq!(Name::parse(text), Err(NameError::BadEscape), "{text}");
        }
    }

    #[test]
    fn containment_respects_label_boundaries() {
        let within = |a, b| is_within(&Name::parse(a).unwrap(), &Name::parse(b).unwrap());
        assert!(within("a.b.c", "b.c") && within("b.c", "b.c") && within("c", "."));
        assert!(!within("a\\001b.c", "b.c") && !within("c", "b.c"));
    }
}
