//! Reads a name server's configuration file into a model.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_model::{FieldPath, Findings, Model, Segment, Server, Settings, Violation};
use windrose_source::{Files, Problems, SourceLocation};

use crate::document::Document;
use crate::locator::Locator;
use crate::source_map::SourceMap;
use crate::table::Table;
use crate::{
    check, client, colouring, cookies, demand, fleet, forward, geo, history, latency, log,
    partition, rate_limit, server, service, site, site_check, subzone, zone,
};

/// What messages call the file.
pub(crate) const DESCRIPTION: &str = "the configuration";

/// The sections that each node of a fleet has in its own file, and that a push leaves out.
pub(crate) const NODE_SECTIONS: [&str; 5] = ["server", "fleet", "forward", "log", "history"];

/// A model, with the file that it was read from.
#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    /// How the paths in the file map to files on disk.
    pub files: Files,
    pub model: Model,
    pub source_map: SourceMap,
    /// Every file on disk that was read to make the model, sorted. While none of them changes,
    /// loading again gives the same model. Files that the model only names, such as zone files,
    /// policies and geo databases, are not among them.
    pub inputs: Vec<PathBuf>,
}

impl Config {
    /// Returns as much as could be read, so that the files it names can be checked in the same
    /// run. The result is fit to serve only if no error was added to `problems`.
    pub fn load(path: &Path, problems: &mut Problems) -> Option<Self> {
        Self::read(&read_document(path, problems)?, None, problems)
    }

    /// Returns the file and line of a field, for a message about it.
    pub fn locate(&self, field: &FieldPath) -> SourceLocation<'_> {
        SourceLocation { file: &self.path, line: self.source_map.line(field) }
    }

    /// Reads a document. If it is a pushed one, `node_document` has the [`NODE_SECTIONS`], and keeps
    /// the problems in them for the caller to report.
    pub(crate) fn read(
        document: &Document,
        node_document: Option<&Document>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let entries = document.parse(problems)?;
        let node_entries = node_document.map(Document::parse_leniently);
        let mut root = Table::root(document, &entries);
        let mut node_root = node_document
            .zip(node_entries.as_ref())
            .map(|(document, entries)| Table::root(document, entries));

        let (model, findings) = read_model(&mut root, node_root.as_mut()).salvage();
        if let Some(node_root) = node_root {
            // Asking for them also lets an unknown key be taken for a misspelling of one.
            for section in NODE_SECTIONS.into_iter().filter_map(|name| root.get(name)) {
                section.error(
                    "each node has its own such section, so it cannot be pushed",
                    "remove it",
                );
            }
            let (for_node, shared) = split_by_file(findings);
            Locator::new(&node_root).report(&for_node);
            Locator::new(&root).report(&shared);
            node_root.ignore_unknown_keys();
        } else {
            Locator::new(&root).report(&findings);
        }
        drop(root);
        document.report(problems);

        let mut lines = document.lines.take();
        let mut inputs = document.inputs.take();
        if let Some(node_document) = node_document {
            let admin_tls = FieldPath::admin_tls();
            lines.insert(&admin_tls, node_document.lines.borrow().line(&admin_tls));
            inputs.extend(node_document.inputs.take());
        }
        inputs.sort();
        inputs.dedup();
        Some(Self {
            path: document.path.clone(),
            files: document.files.clone(),
            model,
            source_map: lines,
            inputs,
        })
    }
}

/// Reads every section. The model has not been validated.
fn read_model<'a>(root: &mut Table<'a>, mut node_root: Option<&mut Table<'a>>) -> Model {
    let is_pushed = node_root.is_some();
    let fleet = node_root.as_deref_mut().unwrap_or(root).get("fleet");
    let mut sites = site::read_all(root, fleet.is_some() || is_pushed);

    let node_root = node_root.unwrap_or(root);
    let server = server::read(node_root, Some(&mut sites));
    let logs = log::read(node_root, &server.state_dir);
    let history = history::read(node_root);
    let forward = forward::read(node_root);
    let fleet = fleet.and_then(fleet::read);

    // The model lets a node wait for its first push without a zone, but the push must bring one.
    let zones = zone::read_all(root);
    if is_pushed && fleet.is_some() && forward.is_none() && zones.is_empty() {
        Locator::new(root).error(&Violation::no_zone());
    }

    let home = server.site.as_deref();
    let subzones = subzone::read_all(root);
    let partitions = partition::read_all(root);
    let checks = check::read_all(root, &mut sites, home);
    let services = service::read_all(root, &zones, &subzones, &checks, &mut sites);
    let latency = latency::read(root);
    let clients = client::read_all(root, &mut sites);
    let demand = demand::read(root);
    let colouring = colouring::read(root);
    let geo = geo::read(root);
    let meters = site_check::read_meters(root, &checks, &mut sites);
    let losses = site_check::read_loss(root, &mut sites, &services, home);

    let settings = Settings {
        server,
        fleet,
        forward,
        logs,
        history,
        cookies: cookies::read(root),
        rate_limit: rate_limit::read(root),
        partitions,
        subzones,
        checks: checks.into_values().flatten().collect(),
        sites: sites.iter().cloned().collect(),
        clients,
        geo_databases: geo,
        latency,
        demand,
        colouring,
        meters,
        loss_probes: losses,
    };
    Model {
        settings: Arc::new(settings),
        zones: Arc::new(zones),
        services: services.into_iter().collect(),
    }
}

/// Splits findings into those about a node's own file and those about the pushed one.
fn split_by_file(findings: Findings) -> (Findings, Findings) {
    let is_for_node = |violation: &Violation| matches!(violation.path.segments(), [Segment::Field(key), ..] if NODE_SECTIONS.contains(key));
    let (node_errors, errors) = findings.errors.into_iter().partition(is_for_node);
    let (node_warnings, warnings) = findings.warnings.into_iter().partition(is_for_node);
    (Findings { errors: node_errors, warnings: node_warnings }, Findings { errors, warnings })
}

/// Reads the text of a name server's configuration file.
pub(crate) fn read_document(path: &Path, problems: &mut Problems) -> Option<Document> {
    let fix = "pass --config FILE, or make one with `windrose init`";
    Document::read(path, DESCRIPTION, fix, problems)
}

/// Reads only `[server]`, and ignores every error that it can, so that a half-edited file does not
/// keep an operator from reaching the running server.
pub fn load_server_leniently(path: &Path) -> Result<Server, Problems> {
    let mut problems = Problems::default();
    let document = read_document(path, &mut problems).ok_or(problems)?;
    let entries = document.parse_leniently();
    Ok(server::read(&mut Table::root(&document, &entries), None))
}
