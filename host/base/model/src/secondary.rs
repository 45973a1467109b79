//! Secondary zones, which are transferred from a primary server.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};
use windrose_dns::Name;

use crate::network::Network;
use crate::secret::Secret;

/// The transfer settings of a secondary zone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secondary {
    /// The primary servers, in the order in which they are tried.
    pub primaries: Vec<SocketAddr>,
    pub key: Option<TsigKey>,
    /// The networks that may send NOTIFY (RFC 1996), including the primaries.
    pub notifiers: Vec<Network>,
}

/// A shared key for TSIG (RFC 8945).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TsigKey {
    pub name: Name,
    pub algorithm: TsigAlgorithm,
    pub secret: Secret,
}

/// The HMAC algorithm of a TSIG key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, IntoStaticStr, VariantArray)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "lowercase", prefix = "hmac-")]
pub enum TsigAlgorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl TsigAlgorithm {
    /// Returns the algorithm's name, as the configuration and TSIG records have it.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
