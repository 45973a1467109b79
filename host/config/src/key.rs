//! What name servers and agents know each other by.

use std::fmt;

use data_encoding::BASE64;

use crate::value::Value;

/// An Ed25519 public key, written in base64.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey(pub [u8; 32]);

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&BASE64.encode(&self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub(crate) fn read(value: Value) -> Option<PublicKey> {
    let bytes = BASE64.decode(value.text()?.as_bytes()).ok().and_then(|it| it.try_into().ok());
    if bytes.is_none() {
        // It may be the private key, so it is not shown.
        value.error(
            "this is no public key",
            "write what `windrose key` prints on the other machine",
        );
    }
    bytes.map(PublicKey)
}
