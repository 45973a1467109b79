//! Reads and checks everything that a configuration names. This is the slow part of a reload,
//! and it changes nothing.

use std::collections::HashMap;
use std::path::Path;

use windrose_config::Config;
use windrose_dns::name;
use windrose_probe::Trust;
use windrose_source::{Place, Problems};
use windrose_steer::{Policies, families, has_aliases};
use windrose_zone::{Catalog, Draft, Overlay};

use crate::api::Summary;
use crate::binder::Binder;
use crate::deployment::Deployment;
use crate::modules::Modules;
use crate::saved::Saved;
use crate::state_dir::StateDir;

pub(crate) struct Plan {
    pub(crate) config: Config,
    pub(crate) catalog: Catalog,
    pub(crate) trust: Trust,
    /// By service.
    pub(crate) policies: Vec<Policies>,
}

/// What a running server brings to a plan.
#[derive(Clone, Copy)]
pub(crate) struct Running<'a> {
    pub(crate) deployment: Option<&'a Deployment>,
    pub(crate) saved: &'a Saved,
    pub(crate) store: &'a StateDir,
}

/// Does all that a start would do with the files, and reports every problem in them.
pub fn check(path: &Path) -> std::io::Result<(Option<Summary>, Problems)> {
    let (modules, mut problems) = (Modules::new(1)?, Problems::default());
    let config = Config::load(path, &mut problems);
    let plan = config.and_then(|config| Plan::prepare(config, &modules, None, &mut problems));
    Ok((plan.map(|plan| plan.summary()), problems))
}

impl Plan {
    /// None if `problems` holds an error by the end.
    pub(crate) fn prepare(
        config: Config,
        modules: &Modules,
        running: Option<Running>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let catalog = load_zones(&config, problems);
        let mut trust = Trust::default();
        for check in &config.checks {
            if let Some(Err(cause)) = check.method.tls.as_ref().map(|tls| trust.admit(tls)) {
                let place = Place { file: &config.path, line: check.line };
                problems.error(place, cause, "set `ca_file` to the PEM file of the endpoints' CA");
            }
        }
        let policies = bind_policies(&config, modules, running, problems);
        problems.sort();
        (problems.errors == 0).then_some(Self { config, catalog, trust, policies })
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary {
            zones: self.config.zones.len(),
            records: self.catalog.zones().map(|zone| zone.records()).sum(),
            services: self.config.services.len(),
            endpoints: self.config.services.iter().map(|it| it.endpoints.len()).sum(),
            checks: self.config.checks.len(),
        }
    }
}

fn load_zones(config: &Config, problems: &mut Problems) -> Catalog {
    let place = |line| Place { file: &config.path, line };
    let mut overlays: HashMap<&[u8], _> =
        config.zones.iter().map(|it| (&*it.name, Vec::new())).collect();
    for (index, service) in config.services.iter().enumerate() {
        let zone = name::suffixes(&service.name).find(|suffix| overlays.contains_key(suffix));
        zone.and_then(|zone| overlays.get_mut(zone)).into_iter().for_each(|overlays| {
            overlays.push(Overlay {
                name: &service.name,
                service: index as u32,
                addresses: families(service),
                aliases: has_aliases(service),
                place: place(service.line),
            });
        });
    }
    Catalog::new(config.zones.iter().filter_map(|zone| {
        let draft = Draft::read(&zone.name, &zone.file, place(zone.line), problems)?;
        Some(draft.finish(&overlays[&*zone.name], problems))
    }))
}

/// The file's policies must be fit even where a loaded one runs instead. A loaded one that is
/// no longer fit gives way to the file's, since it must not keep the server from starting.
fn bind_policies(
    config: &Config,
    modules: &Modules,
    running: Option<Running>,
    problems: &mut Problems,
) -> Vec<Policies> {
    let mut binder = Binder::new(modules, &config.path, running.map(|it| it.store));
    let file_only = Saved::default();
    let saved = running.map_or(&file_only, |it| it.saved);
    let bind = |service: &std::sync::Arc<windrose_config::Service>| {
        let place = |role| Place { file: &config.path, line: service.rule_lines[role as usize] };
        let watched = running.and_then(|it| it.deployment?.get(&service.name));
        let before = watched.map(|watched| watched.service.policies());
        let from_file = binder.bind(service, &file_only, before.as_ref());
        let from_file =
            from_file.map_err(|it| problems.error(place(it.role), it.message, it.fix)).ok()?;
        if !saved.policies.contains_key(&service.name.to_string()) {
            return Some(from_file);
        }
        Some(binder.bind(service, saved, before.as_ref()).unwrap_or_else(|unfit| {
            let message =
                format!("{}, so the file's policy runs in place of the loaded one", unfit.message);
            problems.warn(place(unfit.role), message, "load it again");
            from_file
        }))
    };
    config.services.iter().filter_map(bind).collect()
}
