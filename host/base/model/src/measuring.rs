//! What is measured or looked up besides health: `[latency]`, `[loss]`, `[[meter]]` and `[geo]`.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::check::{Check, Observers};
use crate::reflect::Reflect;
use crate::site::Site;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Latency {
    /// Whether resolvers are probed.
    pub active: bool,
    pub methods: Vec<LatencyMethod>,
    /// A figure of this age is measured again when it is next wanted.
    pub refresh: Duration,
    /// A figure of this age is not used.
    pub max_age: Duration,
    /// Client groups a second that the sites are asked to probe.
    pub rate: f64,
    pub groups: usize,
    pub reflect: Option<Reflect>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LatencyMethod {
    Ping,
    Dns,
    Udp,
    /// Reaches only a router on the way, unless the resolver itself replies.
    Trace,
}

impl LatencyMethod {
    pub const ALL: [(&str, Self); 4] =
        [("ping", Self::Ping), ("dns", Self::Dns), ("udp", Self::Udp), ("trace", Self::Trace)];
}

impl Latency {
    /// Whether a site's round trips are measured, in either way. `home` is the name server's own.
    pub fn measures(&self, site: &Site, home: Option<&str>) -> bool {
        let has_means = self.active || self.reflect.is_some() && site.reflector.is_some();
        has_means && !Observers::of_site(site, home).is_empty()
    }
}

impl Default for Latency {
    fn default() -> Self {
        let methods = LatencyMethod::ALL.map(|(_, method)| method).into();
        Self {
            active: false,
            methods,
            refresh: HOUR,
            max_age: 24 * HOUR,
            rate: 20.0,
            groups: 1_000_000,
            reflect: None,
        }
    }
}

/// A probe whose figure belongs to a site, and bears on no endpoint's health.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SiteCheck {
    pub site: Arc<Site>,
    pub check: Arc<Check>,
    pub address: Address,
    pub observers: Observers,
}
