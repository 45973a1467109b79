//! Secret key material.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Bytes that `Debug` never prints.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl Secret {
    /// Derives a key for one purpose, which reveals nothing about the keys for other purposes.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        Sha256::digest([purpose.as_bytes(), &[0], &self.0].concat()).into()
    }
}
