//! The keys of a `[[zone]]` that is transferred from elsewhere.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::network::Network;
use crate::secret::Secret;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secondary {
    /// They are tried in this order.
    pub primaries: Vec<SocketAddr>,
    pub key: Option<TsigKey>,
    /// Who may send NOTIFY, the primaries included.
    pub notifiers: Vec<Network>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TsigKey {
    pub name: Name,
    pub algorithm: TsigAlgorithm,
    pub secret: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TsigAlgorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl TsigAlgorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "hmac-sha1",
            Self::Sha256 => "hmac-sha256",
            Self::Sha384 => "hmac-sha384",
            Self::Sha512 => "hmac-sha512",
        }
    }
}
