//! Everything in a model but its zones and services.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::check::{Check, Protocol};
use crate::client::ClientRule;
use crate::colouring::Colouring;
use crate::cookies::Cookies;
use crate::demand::Demand;
use crate::fleet::Fleet;
use crate::forward::Forward;
use crate::history::History;
use crate::latency::Latency;
use crate::log::Logs;
use crate::partition::Partition;
use crate::rate_limit::RateLimit;
use crate::server::Server;
use crate::site::Site;
use crate::site_check::SiteCheck;
use crate::subzone::Subzone;

/// The sections of a configuration that change together, as one value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub server: Server,
    pub fleet: Option<Fleet>,
    pub forward: Option<Forward>,
    pub logs: Logs,
    pub history: History,
    /// None if DNS cookies are disabled.
    pub cookies: Option<Cookies>,
    /// None if response rate limiting is disabled.
    pub rate_limit: Option<RateLimit>,
    pub partitions: Vec<Partition>,
    pub subzones: Vec<Subzone>,
    pub checks: Vec<Arc<Check>>,
    pub sites: Vec<Arc<Site>>,
    pub clients: Vec<ClientRule>,
    /// The paths of the MaxMind databases.
    pub geo_databases: Vec<PathBuf>,
    pub latency: Latency,
    pub demand: Demand,
    pub colouring: Colouring,
    /// The bandwidth meters. The values of a site's meters add up to its bandwidth.
    pub meters: Vec<SiteCheck>,
    /// The packet loss probes, at most one for each site.
    pub loss_probes: Vec<SiteCheck>,
}

impl Settings {
    /// Returns the settings of a configuration that has only a `[server]` section.
    pub fn new(server: Server) -> Self {
        Self {
            logs: Logs::new(&server.state_dir),
            server,
            fleet: None,
            forward: None,
            history: History::default(),
            cookies: Some(Cookies::default()),
            rate_limit: Some(RateLimit::default()),
            partitions: Vec::new(),
            subzones: Vec::new(),
            checks: Vec::new(),
            sites: Vec::new(),
            clients: Vec::new(),
            geo_databases: Vec::new(),
            latency: Latency::default(),
            demand: Demand::default(),
            colouring: Colouring::default(),
            meters: Vec::new(),
            loss_probes: Vec::new(),
        }
    }

    /// Returns the site with this name.
    pub fn site(&self, name: &str) -> Option<&Arc<Site>> {
        self.sites.iter().find(|site| site.name == name)
    }

    /// Returns the check with this name.
    pub fn check(&self, name: &str) -> Option<&Arc<Check>> {
        self.checks.iter().find(|check| check.name == name)
    }

    /// Returns whether the server may need raw sockets, to ping or to intercept queries.
    pub fn needs_raw_sockets(&self) -> bool {
        self.latency.active
            || !self.loss_probes.is_empty()
            || self.checks.iter().any(|check| check.method.protocol == Protocol::Icmp)
            || self.forward.as_ref().is_some_and(|forward| !forward.intercept.is_empty())
    }

    /// Returns whether the server binds a port below 1024 besides those of `listen`.
    pub fn needs_low_ports(&self) -> bool {
        let forwarding =
            self.forward.iter().flat_map(|forward| forward.hints.iter().chain(&forward.intercept));
        let mut addresses = forwarding.chain(&self.server.admin).chain(&self.server.agents);
        addresses.any(|address| (1..1024).contains(&address.port()))
    }
}
