//! `[[client]]`

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::network::Network;

/// What the operator knows about some clients. What it leaves out, a wider rule may give.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClientRule {
    pub networks: Vec<Network>,
    /// By the site's id.
    pub latency: Vec<(u32, Duration)>,
    /// The id of the site that they are pinned to.
    pub site: Option<u32>,
    pub probe: Option<ProbeMode>,
    pub location: Option<[f64; 2]>,
    pub country: Option<[u8; 2]>,
    pub continent: Option<[u8; 2]>,
    pub asn: Option<u32>,
}

/// When a resolver may be probed. Each but `Never` lifts the bar on private ranges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProbeMode {
    Always,
    Never,
    /// While an endpoint of the service that it asks for is down.
    OnFailure,
    /// Once it has shown that the address is its own.
    Proved,
}

/// A country's or continent's code, in capitals.
pub fn parse_geo_code(text: &str) -> Option<[u8; 2]> {
    let letters: [u8; 2] = text.as_bytes().try_into().ok()?;
    letters.iter().all(u8::is_ascii_alphabetic).then(|| letters.map(|it| it.to_ascii_uppercase()))
}
