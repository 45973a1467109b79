//! What the operator knows about client networks: the `[[client]]` sections.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

use crate::network::Network;

/// Facts about the clients in some networks. A fact that it omits may come from a wider rule.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClientRule {
    pub networks: Vec<Network>,
    /// The RTT from each site, by site id.
    pub latency: Vec<(u32, Duration)>,
    /// The id of the site that the clients are pinned to.
    pub site: Option<u32>,
    pub probe: Option<ProbeMode>,
    /// The latitude and longitude in degrees.
    pub location: Option<[f64; 2]>,
    pub country: Option<[u8; 2]>,
    pub continent: Option<[u8; 2]>,
    pub asn: Option<u32>,
}

/// When a resolver may be probed. Every mode but `Never` also allows probes to private ranges.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum ProbeMode {
    Always,
    Never,
    /// Only while an endpoint of the service that it queries is down.
    OnFailure,
    /// Only after it has proved that its source address is not spoofed.
    Proved,
}

/// Parses the two-letter code of a country or continent, and returns it in upper case.
pub fn parse_geo_code(text: &str) -> Option<[u8; 2]> {
    let letters: [u8; 2] = text.as_bytes().try_into().ok()?;
    letters
        .iter()
        .all(u8::is_ascii_alphabetic)
        .then(|| letters.map(|letter| letter.to_ascii_uppercase()))
}
