//! RTT measurement between sites and resolvers: the `[latency]` section.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::check::Observers;
use crate::reflect::Reflect;
use crate::site::Site;

const HOUR: Duration = Duration::from_secs(3600);

/// The settings for measuring RTT.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Latency {
    /// Whether resolvers are probed.
    pub active: bool,
    /// The probe methods, in the order in which they are tried.
    pub methods: Vec<LatencyMethod>,
    /// The age at which a measurement is repeated when it is next needed.
    pub refresh: Duration,
    /// The age at which a measurement is no longer used.
    pub max_age: Duration,
    /// The most client groups per second that the sites are asked to probe.
    pub rate: f64,
    /// The most client groups in the latency table.
    pub groups: usize,
    pub reflect: Option<Reflect>,
}

/// A way to probe a resolver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LatencyMethod {
    Ping,
    Dns,
    Udp,
    /// A traceroute, which reaches only a router on the path unless the resolver itself replies.
    Trace,
}

impl LatencyMethod {
    /// Each method with its name in the configuration.
    pub const ALL: [(&str, Self); 4] =
        [("ping", Self::Ping), ("dns", Self::Dns), ("udp", Self::Udp), ("trace", Self::Trace)];
}

impl Latency {
    /// Returns whether RTTs from a site are measured, by probes or by reflection. `home` is the
    /// name server's own site.
    pub fn measures(&self, site: &Site, home: Option<&str>) -> bool {
        let has_method = self.active || self.reflect.is_some() && site.reflector.is_some();
        has_method && !Observers::of_site(site, home).is_empty()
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
