//! RTT measurement by reflection: the `reflect` table in `[latency]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;
use windrose_dns::name::{self, MAX_LABEL, MAX_NAME};

use crate::site::Site;

/// The settings for reflection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reflect {
    /// The domain under which each site gets a delegated zone.
    pub zone: Name,
    /// The fraction of queries that is reflected.
    pub share: f64,
    /// Whether sites that have a collector redirect the resolver with a referral instead of a
    /// CNAME.
    pub uses_referral: bool,
    /// The time within which the lowest sample is taken as the RTT.
    pub window: Duration,
}

impl Reflect {
    /// Returns the zone that is delegated to a site. There is none if the site's name is not a host
    /// name label, or leaves no room for a token label and `ns` before it.
    pub fn zone_of(&self, site: &Site) -> Option<Name> {
        let is_host_label =
            site.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if !is_host_label || site.name.len() >= MAX_LABEL {
            return None;
        }

        let zone = name::parse(site.name.as_bytes(), &self.zone).ok()?;
        (zone.len() + 1 + MAX_LABEL + 3 <= MAX_NAME).then(|| Name::from_wire(&zone))
    }
}
