//! Reads and checks everything that a configuration names. This is the slow part of a reload,
//! and it changes nothing.

use std::path::Path;
use std::sync::Arc;

use windrose_clients::Geo;
use windrose_config::Config;
use windrose_model::FieldPath;
use windrose_probe::Trust;
use windrose_process::is_user;
use windrose_source::{Problems, SourceLocation};
use windrose_steer::Policies;
use windrose_zone::Catalog;

use crate::api::Summary;
use crate::flattening::Hosts;
use crate::lineup::{Running, bind_all};
use crate::modules::Modules;
use crate::rollout::Version;
use crate::{admin, geography, reflecting, zones};
use windrose_cache::Front;

pub(crate) struct Plan {
    pub(crate) config: Config,
    pub(crate) catalog: Catalog,
    pub(crate) trust: Arc<Trust>,
    pub(crate) geo: Arc<Geo>,
    pub(crate) admin_tls: Option<Arc<rustls::ServerConfig>>,
    /// These two are filled in when the plan is put in force.
    pub(crate) forward: Option<Arc<Front>>,
    pub(crate) hosts: Hosts,
    /// By service: what the file has, and what is to run.
    pub(crate) policies: Vec<([Version; 2], Policies)>,
}

/// Does all that a start would do with the files, and reports every problem in them.
pub fn check(path: &Path) -> std::io::Result<(Option<Summary>, Problems)> {
    let (modules, mut problems) = (Modules::new(1)?, Problems::default());
    let config = Config::load(path, &mut problems);
    if let Some(user) = config
        .as_ref()
        .and_then(|it| it.model.settings.server.user.as_ref())
        .filter(|it| !is_user(it))
    {
        let message = format!("there is no user {user:?} on this machine");
        problems.warn(SourceLocation { file: path, line: 0 }, message, "make it, or change `user`");
    }
    let plan = config.and_then(|config| Plan::prepare(config, &modules, None, &mut problems));
    Ok((plan.map(|plan| Summary::of(&plan.config, &plan.catalog)), problems))
}

impl Plan {
    /// None if `problems` holds an error by the end.
    pub(crate) fn prepare(
        config: Config,
        modules: &Modules,
        running: Option<Running>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let state_dir =
            running.as_ref().map_or(&*config.model.settings.server.state_dir, |it| it.store.path());
        let catalog = zones::load(&config, Some(state_dir), problems);
        reflecting::check(&config, &catalog, problems);
        let mut trust = Trust::default();
        for check in &config.model.settings.checks {
            if let Some(Err(cause)) = check.method.tls.as_ref().map(|tls| trust.admit(tls)) {
                let place = config.locate(&FieldPath::check(&check.name));
                problems.error(place, cause, "set `ca_file` to the PEM file of the endpoints' CA");
            }
        }
        let admin_tls = config.model.settings.server.admin_tls.as_ref().and_then(|files| {
            let (place, fix) = (
                config.locate(&FieldPath::admin_tls()),
                "name a certificate and its key, as PEM files",
            );
            admin::tls::load(files).map_err(|cause| problems.error(place, cause, fix)).ok()
        });
        let deployment = running.as_ref().and_then(|it| it.deployment);
        let geo = geography::load(
            &config.model.settings.geo,
            deployment.map(|it| it.snapshot.world.geo.load_full()),
        );
        let geo = geo.unwrap_or_else(|(index, message)| {
            problems.error(
                config.locate(&FieldPath::geo_database(index)),
                message,
                "name a MaxMind .mmdb file",
            );
            Arc::default()
        });
        let policies = bind_all(&config, modules, running, problems);
        problems.sort();
        (problems.errors == 0).then_some(Self {
            config,
            catalog,
            trust: Arc::new(trust),
            geo,
            admin_tls,
            forward: None,
            hosts: Hosts::new(),
            policies,
        })
    }
}

impl Summary {
    pub(crate) fn of(config: &Config, catalog: &Catalog) -> Self {
        Self {
            zones: config.model.zones.len(),
            records: catalog.zones().map(|zone| zone.records()).sum(),
            services: config.model.services.len(),
            endpoints: config.model.services.iter().map(|it| it.pool.endpoints.len()).sum(),
            checks: config.model.settings.checks.len(),
        }
    }
}
