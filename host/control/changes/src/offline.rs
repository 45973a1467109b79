//! Checks a configuration without a server.

use std::io;
use std::path::Path;

use windrose_api::Summary;
use windrose_client_data::reflection;
use windrose_config::Config;
use windrose_process::user_exists;
use windrose_publisher::Deployment;
use windrose_rollouts::{ModuleCache, Reconciler};
use windrose_source::{Problems, SourceLocation};
use windrose_zones::ZoneLoader;

use crate::files::{TlsFiles, load_geo};

/// The problems in some files, and a summary if none is an error.
type Outcome = (Option<Summary>, Problems);

/// Reads all that a start would, and reports every problem. There is a summary if none is an error.
pub fn check(path: &Path) -> io::Result<Outcome> {
    let mut problems = Problems::default();
    let Some(source) = Config::load(path, &mut problems) else { return Ok((None, problems)) };
    let settings = &source.model.settings;

    if let Some(user) = settings.server.user.as_ref().filter(|user| !user_exists(user)) {
        let message = format!("there is no user {user:?} on this machine");
        problems.warn(SourceLocation { file: path, line: 0 }, message, "make it, or change `user`");
    }
    load_geo(settings, &source, None, &mut problems);
    check_named_files(&source, Some(&settings.server.state_dir), problems)
}

/// Does the same for files that are to be pushed to a fleet. What each node has of its own is left
/// out: its sections, its secrets, and geolocation databases that are not on this machine.
pub fn check_for_push(path: &Path) -> io::Result<Outcome> {
    let mut problems = Problems::default();
    let Some((source, _)) = Config::load_for_push(path, &mut problems) else {
        return Ok((None, problems));
    };

    let settings = &source.model.settings;
    if settings.geo_databases.iter().all(|database| database.exists()) {
        load_geo(settings, &source, None, &mut problems);
    }
    check_named_files(&source, None, problems)
}

/// Reads the zones, the TLS files and the policies.
fn check_named_files(
    source: &Config,
    state_dir: Option<&Path>,
    mut problems: Problems,
) -> io::Result<Outcome> {
    let model = &source.model;
    let zones = ZoneLoader::check(source, state_dir, &mut problems);
    reflection::check(model, source, &zones.catalog, &mut problems);
    TlsFiles::load(&model.settings, source, None, &mut problems);

    let modules = ModuleCache::new(model.settings.server.threads)?;
    let mut reconciler = Reconciler::offline(&modules, source);
    // Each is held, so that its module stays compiled for the next service.
    let _bound: Vec<_> = model
        .services
        .iter()
        .map(|service| reconciler.bind(service, None, &mut problems))
        .collect();

    problems.sort();
    let summary = (problems.errors == 0).then(|| Deployment::summarise(model, &zones.catalog));
    Ok((summary, problems))
}
