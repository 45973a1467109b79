//! The configuration file. One run reports every problem, each with its line and its fix.

#![forbid(unsafe_code)]

mod address;
mod agent;
mod check;
mod client;
mod colouring;
mod demand;
mod document;
mod key;
pub mod limits;
mod measuring;
pub mod model;
mod network;
mod policy;
mod reflect;
pub mod scenario;
mod server;
mod service;
mod site;
mod table;
mod value;
mod zone;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_source::Problems;

pub use address::{Address, parse_name};
pub use agent::{AccessLog, AgentConfig, state_dir_of};
pub use check::{
    Check, Dns, Ftp, Http, Method, Observers, Protocol, Series, Snmp, SnmpAccess, SnmpAuth,
    SnmpPrivacy, Timing, Tls,
};
pub use client::{ClientRule, Probing, code};
pub use colouring::Colouring;
pub use demand::Demand;
pub use key::PublicKey;
pub use measuring::{Gauge, Latency, LatencyMethod};
pub use network::Network;
pub use policy::{DEFAULT_TTL, Parameters, PolicyChoice, Rule, parse_parameter, parse_ttl};
pub use reflect::Reflect;
pub use server::{DEFAULT_ADMIN, Io, Server};
pub use service::{AllDown, Endpoint, Persist, Service};
pub use site::{Agent, Site};
pub use zone::Zone;

use document::Document;
use table::Table;

/// Sections that are part of the configuration's design but not of this release.
const UNSUPPORTED: [&str; 2] = ["fleet", "forward"];

#[derive(Debug)]
pub struct Config {
    pub path: PathBuf,
    pub server: Server,
    pub zones: Vec<Zone>,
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
        let document = read_document(path, problems)?;
        let root = document.parse(problems)?;
        let mut root = Table::root(&document, &root);

        let mut sites = site::read_all(&mut root);
        let server = server::read(&mut root, Some(&mut sites));
        let zones = zone::read_all(&mut root);
        let home = server.site.as_deref();
        let checks = check::read_all(&mut root, &mut sites, home);
        let services = service::read_all(&mut root, &zones, &checks, &mut sites);
        let latency = measuring::read_latency(&mut root, &zones, &sites, home);
        let clients = client::read_all(&mut root, &mut sites, latency.active);
        let demand = demand::read(&mut root);
        let colouring = colouring::read(&mut root, &services);
        let geo = measuring::read_geo(&mut root);
        let meters = measuring::read_meters(&mut root, &checks, &mut sites);
        let losses = measuring::read_loss(&mut root, &mut sites, &services, home);
        root.refuse(&UNSUPPORTED);
        drop(root);
        document.report(problems);
        Some(Self {
            path: path.into(),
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
    Document::read(path, "the configuration", fix, problems)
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
