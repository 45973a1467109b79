//! Bytes that are never printed.

use std::fmt;

use sha2::{Digest, Sha256};

use crate::value::{NOT_READ, Value};

#[derive(Clone, PartialEq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl Secret {
    /// A key that says nothing of those for other purposes.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        Sha256::digest([purpose.as_bytes(), &[0], &self.0].concat()).into()
    }
}

/// `form` says what `decode` takes.
pub(crate) fn read<T>(value: Value, form: &str, decode: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
    let text = value.secret().filter(|it| it != NOT_READ)?;
    let decoded = decode(text.trim().as_bytes());
    if decoded.is_none() {
        value.error(format!("`{}` has the wrong form", value.key), format!("write {form}"));
    }
    decoded
}
