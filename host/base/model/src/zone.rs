//! `[[zone]]`

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::secondary::Secondary;

/// With its number in DNSKEY records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DnssecAlgorithm {
    EcdsaP256 = 13,
    Ed25519 = 15,
}

impl DnssecAlgorithm {
    pub const ALL: [Self; 2] = [Self::EcdsaP256, Self::Ed25519];

    pub fn name(self) -> &'static str {
        match self {
            Self::EcdsaP256 => "ecdsa-p256",
            Self::Ed25519 => "ed25519",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zone {
    pub name: Name,
    /// A secondary needs none, and serves it only until its first transfer.
    pub file: Option<PathBuf>,
    pub secondary: Option<Secondary>,
    pub is_signed: bool,
    /// Of the keys that are made for it.
    pub algorithm: DnssecAlgorithm,
}
