//! The configuration file. One run reports every problem, each with its line and its fix.

#![forbid(unsafe_code)]

mod abuse;
mod address;
mod agent;
mod check;
mod client;
mod colouring;
mod demand;
mod document;
mod fleet;
mod forward;
mod history;
mod key;
pub mod limits;
mod log;
mod measuring;
pub mod model;
mod network;
mod partition;
mod policy;
mod reflect;
pub mod scenario;
mod secondary;
mod secret;
mod server;
mod service;
mod shared;
mod site;
mod subzone;
mod table;
mod value;
mod zone;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_source::{Files, Problems};

pub use abuse::{Cookies, RateLimit};
pub use address::{Address, parse_name};
pub use agent::{AccessLog, AgentConfig, Route, state_dir_of};
pub use check::{
    Check, Dns, Ftp, Http, Method, Observers, Protocol, Series, Snmp, SnmpAccess, SnmpAuth,
    SnmpPrivacy, Timing, Tls,
};
pub use client::{ClientRule, Probing, code};
pub use colouring::Colouring;
pub use demand::Demand;
pub use fleet::{Broker, Fleet, Login};
pub use forward::{Caching, Forward};
pub use history::History;
pub use key::PublicKey;
pub use log::{Dnstap, LogFile, Logs, Outlet, QueryLog};
pub use measuring::{Gauge, Latency, LatencyMethod};
pub use network::Network;
pub use partition::Partition;
pub use policy::{DEFAULT_TTL, Parameters, PolicyChoice, Rule, parse_parameter, parse_ttl};
pub use reflect::Reflect;
pub use secondary::{Hmac, Secondary, TsigKey};
pub use secret::Secret;
pub use server::{DEFAULT_ADMIN, Io, Server};
pub use service::{AllDown, Endpoint, Persist, Service};
pub use site::{Agent, Site};
pub use subzone::Subzone;
pub use value::parse_duration;
pub use zone::{Algorithm, Zone};

use document::Document;
use table::Table;

const WHAT: &str = "the configuration";

#[derive(Debug)]
pub struct Config {
    pub path: PathBuf,
    /// Where the paths in it lead.
    pub files: Files,
    pub server: Server,
    pub fleet: Option<Fleet>,
    pub forward: Option<Forward>,
    pub logs: Logs,
    pub history: History,
    pub cookies: Option<Cookies>,
    pub rate_limit: Option<RateLimit>,
    pub partitions: Vec<Partition>,
    pub zones: Vec<Zone>,
    pub subzones: Vec<Subzone>,
    pub checks: Vec<Arc<Check>>,
    pub sites: Vec<Arc<Site>>,
    pub services: Vec<Arc<Service>>,
    pub clients: Vec<ClientRule>,
    /// MaxMind databases, each with its line.
    pub geo: Vec<(PathBuf, u32)>,
    pub latency: Latency,
    pub demand: Demand,
    pub colouring: Colouring,
    /// Their figures add up to their site's bandwidth.
    pub meters: Vec<Gauge>,
    pub losses: Vec<Gauge>,
}

impl Config {
    /// Returns as much as could be read, so that the files it names can be checked in the same
    /// run. The result is fit to serve only if no error was added to `problems`.
    pub fn load(path: &Path, problems: &mut Problems) -> Option<Self> {
        Self::read(&read_document(path, problems)?, None, problems)
    }

    /// Whether it may call for raw sockets: to ping, or to intercept.
    pub fn needs_raw_sockets(&self) -> bool {
        self.latency.active
            || !self.losses.is_empty()
            || self.checks.iter().any(|it| it.method.protocol == Protocol::Icmp)
            || self.forward.as_ref().is_some_and(|it| !it.intercept.is_empty())
    }

    /// Whether it has a port under 1024 besides those of `listen`.
    pub fn needs_low_ports(&self) -> bool {
        let forwarded = self.forward.iter().flat_map(|it| it.hints.iter().chain(&it.intercept));
        let mut all = forwarded.chain(&self.server.admin).chain(&self.server.agents);
        all.any(|it| (1..1024).contains(&it.port()))
    }

    /// `settings` has the node's own sections, if the document is a fleet's shared one.
    fn read(
        document: &Document,
        settings: Option<&Document>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let (root, own) =
            (document.parse(problems)?, settings.map(|it| (it, it.parse_leniently())));
        let mut root = Table::root(document, &root);
        let mut own = own.as_ref().map(|(document, root)| Table::root(document, root));

        let fleet = own.as_mut().unwrap_or(&mut root).get("fleet");
        let is_fleet = fleet.is_some() || settings.is_some();
        let mut sites = site::read_all(&mut root, is_fleet);
        let server = server::read(own.as_mut().unwrap_or(&mut root), Some(&mut sites));
        let logs = log::read(own.as_mut().unwrap_or(&mut root), &server.state_dir);
        let history = history::read(own.as_mut().unwrap_or(&mut root));
        let forward = own.as_mut().unwrap_or(&mut root).get("forward");
        let needs_no_zone = forward.is_some() || is_fleet && settings.is_none();
        let forward = forward.and_then(|it| forward::read(it, &server));
        drop(own.map(Table::rest));
        let zones = zone::read_all(&mut root, needs_no_zone);
        let subzones = subzone::read_all(&mut root, &zones);
        let partitions = partition::read_all(&mut root, is_fleet);
        let fleet = fleet.and_then(|it| fleet::read(it, &server, &partitions, &zones.read));
        let home = server.site.as_deref();
        let checks = check::read_all(&mut root, &mut sites, home);
        let services = service::read_all(&mut root, &zones, &subzones, &checks, &mut sites);
        subzone::check(document, &subzones, &services, &server);
        let latency = measuring::read_latency(&mut root, &zones, &sites, home);
        let clients = client::read_all(&mut root, &mut sites, latency.active);
        let demand = demand::read(&mut root);
        let colouring = colouring::read(&mut root, &services);
        let geo = measuring::read_geo(&mut root);
        let meters = measuring::read_meters(&mut root, &checks, &mut sites);
        let losses = measuring::read_loss(&mut root, &mut sites, &services, home);
        let (cookies, rate_limit) =
            (abuse::read_cookies(&mut root), abuse::read_rate_limit(&mut root));
        drop(root);
        document.report(problems);
        Some(Self {
            path: document.path.clone(),
            files: document.files.clone(),
            fleet,
            forward,
            logs,
            history,
            cookies,
            rate_limit,
            partitions,
            subzones,
            server,
            zones: zones.read,
            checks: checks.into_values().flatten().collect(),
            sites: sites.into_list(),
            services,
            clients,
            geo,
            latency,
            demand,
            colouring,
            meters,
            losses,
        })
    }
}

fn read_document(path: &Path, problems: &mut Problems) -> Option<Document> {
    let fix = "pass --config FILE, or make one with `windrose init`";
    Document::read(path, WHAT, fix, problems)
}

/// Where a path written in the configuration file at `config` leads.
pub fn resolve(config: &Path, path: &str) -> PathBuf {
    let path = Path::new(path);
    config.with_file_name("").join(path.strip_prefix(".").unwrap_or(path))
}

impl Server {
    /// Reads `[server]` alone and overlooks all that it can, so that a half-edited file does
    /// not come between an operator and the running server.
    pub fn load_leniently(path: &Path) -> Result<Self, Problems> {
        let mut problems = Problems::default();
        let document = read_document(path, &mut problems).ok_or(problems)?;
        let root = document.parse_leniently();
        Ok(server::read(&mut Table::root(&document, &root), None))
    }
}
