//! The configuration file. One run reports every problem, each with its line and its fix.

#![forbid(unsafe_code)]

mod abuse;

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

mod log;
mod measuring;

mod partition;
mod policy;
pub mod reader;
mod reflect;

mod secondary;
mod secret;
mod server;
mod service;
mod shared;
mod site;
mod source_map;
mod subzone;
mod table;
mod value;
mod zone;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_model::{FieldPath, Model, Server, Settings};
use windrose_source::{Files, Problems, SourceLocation};

pub use agent::{is_agent_file, load_agent_config, state_dir_of};
pub use policy::parse_parameter;
pub use source_map::SourceMap;

use document::Document;
use table::Table;

const WHAT: &str = "the configuration";

/// A model, with the file that it was read from.
#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    /// Where the paths in it lead.
    pub files: Files,
    pub model: Model,
    pub lines: SourceMap,
}

impl Config {
    /// Returns as much as could be read, so that the files it names can be checked in the same
    /// run. The result is fit to serve only if no error was added to `problems`.
    pub fn load(path: &Path, problems: &mut Problems) -> Option<Self> {
        Self::read(&read_document(path, problems)?, None, problems)
    }

    /// Returns the file and line of a field, for a message about it.
    pub fn locate(&self, field: &FieldPath) -> SourceLocation<'_> {
        SourceLocation { file: &self.path, line: self.lines.line(field) }
    }

    /// `settings` has the node's own sections, if the document is a fleet's shared one.
    fn read(
        document: &Document,
        settings: Option<&Document>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let own_document = settings;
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
        let mut lines = document.lines.take();
        if let Some(own) = own_document {
            lines.insert(&FieldPath::admin_tls(), own.line_of(&FieldPath::admin_tls()));
        }
        let settings = Settings {
            fleet,
            forward,
            logs,
            history,
            cookies,
            rate_limit,
            partitions,
            subzones,
            server,

            checks: checks.into_values().flatten().collect(),
            sites: sites.into_list(),
            clients,
            geo,
            latency,
            demand,
            colouring,
            meters,
            losses,
        };
        let model = Model {
            settings: Arc::new(settings),
            zones: Arc::new(zones.read),
            services: services.into_iter().collect(),
        };
        Some(Self { path: document.path.clone(), files: document.files.clone(), model, lines })
    }
}

fn read_document(path: &Path, problems: &mut Problems) -> Option<Document> {
    let fix = "pass --config FILE, or make one with `windrose init`";
    Document::read(path, WHAT, fix, problems)
}

/// Where a path written in the configuration file at `config` leads.
pub fn resolve_path(config: &Path, path: &str) -> PathBuf {
    let path = Path::new(path);
    config.with_file_name("").join(path.strip_prefix(".").unwrap_or(path))
}

/// Reads `[server]` alone and overlooks all that it can, so that a half-edited file does
/// not come between an operator and the running server.
pub fn load_server_leniently(path: &Path) -> Result<Server, Problems> {
    let mut problems = Problems::default();
    let document = read_document(path, &mut problems).ok_or(problems)?;
    let root = document.parse_leniently();
    Ok(server::read(&mut Table::root(&document, &root), None))
}
