//! Authoritative zones: the `[[zone]]` sections.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};
use windrose_dns::Name;

use crate::secondary::Secondary;

/// A DNSSEC signing algorithm. The discriminant is its number in DNSKEY records.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum DnssecAlgorithm {
    EcdsaP256 = 13,
    Ed25519 = 15,
}

impl DnssecAlgorithm {
    pub const ALL: [Self; 2] = [Self::EcdsaP256, Self::Ed25519];

    /// Returns the algorithm's name in the configuration.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// A zone for which the server is authoritative.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zone {
    /// The apex, which is also the id of the zone.
    pub name: Name,
    /// The zone file. A secondary zone needs none, and serves it only until the first transfer.
    pub file: Option<PathBuf>,
    pub secondary: Option<Secondary>,
    pub is_signed: bool,
    /// The algorithm of the keys that are generated for the zone.
    pub algorithm: DnssecAlgorithm,
    /// Whether a signed zone publishes CDS and CDNSKEY records for its parent (RFC 7344).
    pub publishes_cds: bool,
}
