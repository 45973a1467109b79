//! `reflect` in `[latency]`

use std::time::Duration;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;
use windrose_dns::name::{self, MAX_LABEL, MAX_NAME};

use crate::site::Site;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reflect {
    pub zone: Name,

    pub share: f64,
    /// Whether sites that have a collector send the resolver on by a referral, and not by a CNAME.
    pub uses_referral: bool,
    /// The lowest sample of this time counts.
    pub window: Duration,
}

impl Reflect {
    /// The zone that is delegated to a site. None if its name is no host name, or too long for a token
    /// and `ns` to go before it.
    pub fn zone_of(&self, site: &Site) -> Option<Name> {
        let is_plain = site.name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
        let zone = name::parse(site.name.as_bytes(), &self.zone)
            .ok()
            .filter(|_| is_plain && site.name.len() < MAX_LABEL)?;
        (zone.len() + 1 + MAX_LABEL + 3 <= MAX_NAME).then(|| Name::from_wire(&zone))
    }
}
