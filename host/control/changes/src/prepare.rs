//! The first phase of a change: all that is slow, and all that can fail.

use std::sync::Arc;

use windrose_accounting::StagedColouring;
use windrose_agents::StagedAgents;
use windrose_answer::Snapshot;
use windrose_api::ControlError;
use windrose_client_data::reflection;
use windrose_clients::{ClientDb, GeoDb};
use windrose_dns::Name;
use windrose_forwarding::StagedForwarder;
use windrose_health::{ServiceHealth, SiteHealth, StagedHealth};
use windrose_model::{FieldPath, Model};
use windrose_publisher::{Deployment, ServiceParts, ServiceRuntime};
use windrose_rollouts::{ServicePolicies, StagedRollouts};
use windrose_source::{Problems, SourceLocation};
use windrose_state::Transaction;
use windrose_supervisor::blocking;
use windrose_zones::{Reread, StagedKeys, ZoneLoader, ZoneSet, changes_zones, copies};

use crate::engine::{Loaded, Source};
use crate::files::{TlsFiles, load_geo};
use crate::{ChangeEngine, Step, restart};

/// A model to put in force.
pub(crate) struct Request {
    pub(crate) model: Model,
    pub(crate) source: Arc<Source>,
    /// What has been found so far.
    pub(crate) problems: Problems,
    pub(crate) files: FileChange,
}

/// What a request says about the files that the model names.
pub(crate) enum FileChange {
    /// They are to be taken as they were.
    None,
    /// Any of them may have changed.
    Reload,
    /// A secondary zone has a new copy, or its stored one is to be read again.
    ZoneCopy { zone: Name, text: Option<String> },
}

/// A request whose files have been read, and whose policies have been bound.
pub(crate) struct Checked {
    model: Model,
    source: Arc<Source>,
    previous: Option<Arc<Deployment>>,
    zones: Arc<ZoneSet>,
    tls: TlsFiles,
    geo: Arc<GeoDb>,
    /// The services that need a new runtime, by their position in the model.
    changed: Vec<(usize, ServicePolicies)>,
    rollouts: StagedRollouts,
    transaction: Transaction,
    reopens_logs: bool,
    pub(crate) warnings: Vec<String>,
}

/// A change that only has to be committed. Dropping it undoes all that preparing it has started.
pub(crate) struct Prepared {
    pub(crate) model: Model,
    pub(crate) snapshot: Snapshot,
    pub(crate) loaded: Loaded,
    pub(crate) services: Services,
    pub(crate) sites: Arc<SiteHealth>,
    pub(crate) transaction: Transaction,
    pub(crate) rollouts: StagedRollouts,
    pub(crate) keys: Option<StagedKeys>,
    pub(crate) colouring: Option<StagedColouring>,
    pub(crate) forwarder: Option<StagedForwarder>,
    pub(crate) agents: Option<StagedAgents>,
    pub(crate) reopens_logs: bool,
    pub(crate) warnings: Vec<String>,
}

/// The runtimes of a change.
pub(crate) struct Services {
    /// One for each service of the new model.
    pub(crate) all: Vec<Arc<ServiceRuntime>>,
    /// Those of `all` that are new.
    pub(crate) staged: Vec<Arc<ServiceRuntime>>,
    /// Those of the previous deployment that are not in `all`.
    pub(crate) replaced: Vec<Arc<ServiceRuntime>>,
}

/// What subsystems hold ready for a change, before its checks start.
struct Staged {
    client_db: Arc<ClientDb>,
    colouring: Option<StagedColouring>,
    keys: Option<StagedKeys>,
}

impl ChangeEngine {
    pub(crate) async fn prepare(
        self: &Arc<Self>,
        request: Request,
    ) -> Result<Prepared, ControlError> {
        let engine = Arc::clone(self);
        let (mut checked, staged) = blocking(move || {
            let mut checked = engine.load(request)?;
            let staged = engine.stage(&mut checked)?;
            Ok::<_, ControlError>((checked, staged))
        })
        .await?;

        let settings = Arc::clone(&checked.model.settings);
        let forwarder = self.with.forwarding.stage(settings.forward.as_ref()).await?;
        self.checkpoint(Step::StageForwarder)?;

        let agents = checked.has_new_settings().then(|| self.with.agents.stage(&settings.sites));
        let engine = Arc::clone(self);
        let client_db = Arc::clone(&staged.client_db);
        let (checked, health, sites, parts) = blocking(move || {
            let mut health = StagedHealth::new(&engine.with.health, &checked.tls.trust);
            let (sites, parts) = checked.start_checks(&client_db, &mut health);
            (checked, health, sites, parts)
        })
        .await;
        // If the forwarder's routes change, host names are resolved once the new ones are in place.
        health.first_results(forwarder.is_none()).await;
        self.checkpoint(Step::StartChecks)?;

        let engine = Arc::clone(self);
        let prepared = blocking(move || {
            let services = engine.build_services(&checked, &staged.client_db, parts);
            let Checked {
                model,
                source,
                previous,
                zones,
                tls,
                rollouts,
                transaction,
                reopens_logs,
                warnings,
                ..
            } = checked;
            let (snapshot, notified) = engine.build_snapshot(
                &model,
                &zones,
                &services,
                staged.client_db,
                previous.as_deref(),
            );
            Prepared {
                model,
                snapshot,
                loaded: Loaded { source, zones, tls, notified },
                services,
                sites,
                transaction,
                rollouts,
                keys: staged.keys,
                colouring: staged.colouring,
                forwarder,
                agents,
                reopens_logs,
                warnings,
            }
        })
        .await;
        self.checkpoint(Step::BuildSnapshot)?;
        Ok(prepared)
    }

    /// Reads the files and binds the policies, and reports every problem in one run. It blocks.
    pub(crate) fn load(&self, request: Request) -> Result<Checked, ControlError> {
        let Request { model, source, mut problems, files } = request;
        let config = &source.config;
        let previous = self.with.publisher.deployment().ok();
        let loaded = self.loaded.load_full();
        let is_reload = matches!(files, FileChange::Reload);
        let looks_at_settings = is_reload
            || previous
                .as_ref()
                .is_none_or(|old| !Arc::ptr_eq(&old.model.settings, &model.settings));
        let touched = touched_services(&model, previous.as_deref());

        let mut transaction = Transaction::default();
        let keeps_zones = matches!(files, FileChange::None)
            && !looks_at_settings
            && previous
                .as_ref()
                .is_some_and(|old| has_same_zone_plans(&old.model, &model, &touched));
        let zones = match loaded.as_ref().filter(|_| keeps_zones) {
            Some(loaded) => Arc::clone(&loaded.zones),
            None => Arc::new(self.load_zones(
                &model,
                &source,
                &files,
                &mut transaction,
                &mut problems,
            )?),
        };
        self.checkpoint(Step::LoadZones)?;

        let running_geo =
            previous.as_ref().map(|previous| previous.snapshot.client_db.geo.load_full());
        let (tls, geo) =
            match loaded.as_ref().zip(running_geo.clone()).filter(|_| !looks_at_settings) {
                Some((loaded, geo)) => (loaded.tls.clone(), geo),
                None => {
                    let location = SourceLocation { file: &self.config_path, line: 0 };
                    restart::check(&self.started_with, &model.settings, location, &mut problems);
                    let old_tls = loaded.as_ref().map(|loaded| &loaded.tls);
                    let tls = TlsFiles::load(&model.settings, config, old_tls, &mut problems);
                    (tls, load_geo(&model.settings, config, running_geo, &mut problems))
                }
            };

        // A module's file may have changed, or a loaded policy have become valid again.
        let to_bind = if is_reload { (0..model.services.len()).collect() } else { touched };
        let mut reconciler = self.with.rollouts.reconciler(config, is_reload);
        let mut changed = Vec::new();
        for position in to_bind {
            let service = &model.services[position];
            let old = previous.as_ref().and_then(|previous| previous.service(&service.name));
            let Some(bound) = reconciler.bind(service, old.map(|old| &**old), &mut problems) else {
                continue;
            };
            if !old
                .is_some_and(|old| Arc::ptr_eq(old.config(), service) && bound.are_running_in(old))
            {
                changed.push((position, bound));
            }
        }
        let rollouts = reconciler.finish();

        problems.sort();
        if problems.errors > 0 {
            return Err(ControlError::Files(problems));
        }
        self.checkpoint(Step::BindPolicies)?;

        let warnings = problems.to_string().lines().map(String::from).collect();
        Ok(Checked {
            model,
            source,
            previous,
            zones,
            tls,
            geo,
            changed,
            rollouts,
            transaction,
            reopens_logs: looks_at_settings,
            warnings,
        })
    }

    fn load_zones(
        &self,
        model: &Model,
        source: &Source,
        files: &FileChange,
        transaction: &mut Transaction,
        problems: &mut Problems,
    ) -> anyhow::Result<ZoneSet> {
        let source = &source.config;
        let state_dir = self.with.state_dir.path();
        let new_copy;
        let reread = match files {
            FileChange::None => Reread::Nothing,
            FileChange::Reload => Reread::Changed,
            FileChange::ZoneCopy { zone, text } => {
                let stage = |text: &String| {
                    transaction.stage(copies::path(state_dir, zone), text.as_bytes())
                };
                new_copy = text.as_ref().map(stage).transpose()?;
                Reread::Copy { zone, new_copy: new_copy.as_deref() }
            }
        };

        let loaded = self.loaded.load_full();
        let previous = loaded.as_ref().map(|loaded| &*loaded.zones);
        let zones = ZoneLoader { model, source, state_dir: Some(state_dir), previous, reread }
            .load(problems);

        // What a primary has put in its zone is no reason to stop following it.
        if !matches!(files, FileChange::ZoneCopy { .. }) {
            reflection::check(model, source, &zones.catalog, problems);
        }
        for zone in model
            .zones
            .iter()
            .filter(|zone| !zone.is_signed && self.with.keys.is_signed(&zone.name))
        {
            let message = format!(
                "{} is no longer signed, so validating resolvers refuse it if its parent has a DS",
                zone.name
            );
            let location = source.locate(&FieldPath::zone(&zone.name));
            problems.warn(location, message, "set dnssec = true until that has left the caches");
        }
        Ok(zones)
    }

    /// Opens the tables that the change needs, and writes its files under temporary names.
    fn stage(&self, checked: &mut Checked) -> anyhow::Result<Staged> {
        let with = &self.with;
        let model = &checked.model;
        let changed = || checked.changed.iter().map(|&(position, _)| &model.services[position]);

        let needs_colouring = changed().any(|service| service.has_spares());
        let colouring = needs_colouring.then(|| with.colouring.stage()).transpose()?;
        let client_db = with.client_tables.client_db(
            &model.settings,
            Arc::clone(&checked.geo),
            changed().any(|service| service.steering.persist.is_some()),
            colouring.as_ref().map(|staged| Arc::clone(&staged.confidences)),
            checked.previous.as_deref(),
        )?;
        self.checkpoint(Step::OpenClientTables)?;

        let has_new_zones = checked
            .previous
            .as_ref()
            .is_none_or(|old| !Arc::ptr_eq(&old.model.zones, &model.zones));
        let changes_keys = has_new_zones || checked.has_new_settings();
        let keys =
            changes_keys.then(|| with.keys.stage(model, &mut checked.transaction)).transpose()?;
        with.rollouts.stage_files(&checked.rollouts, &mut checked.transaction);
        self.checkpoint(Step::StageFiles)?;

        Ok(Staged { client_db, colouring, keys })
    }

    fn build_services(
        &self,
        checked: &Checked,
        client_db: &Arc<ClientDb>,
        parts: Vec<(usize, ServiceParts)>,
    ) -> Services {
        let previous = checked.previous.as_deref();
        let mut parts = parts.into_iter().peekable();
        let mut all = Vec::with_capacity(checked.model.services.len());
        let mut staged = Vec::new();

        for position in 0..checked.model.services.len() {
            let old =
                previous.and_then(|previous| running_service(previous, &checked.model, position));
            if let Some((_, parts)) = parts.next_if(|(changed, _)| *changed == position) {
                let runtime =
                    self.with.publisher.stage_service(parts, client_db, old.map(|old| &**old));
                staged.push(Arc::clone(&runtime));
                all.push(runtime);
            } else {
                all.extend(old.cloned());
            }
        }

        let is_kept = |(position, old): &(usize, &Arc<ServiceRuntime>)| {
            let is_at =
                |position: usize| all.get(position).is_some_and(|new| Arc::ptr_eq(old, new));
            is_at(*position)
                || checked.model.services.position(&old.config().name).is_some_and(is_at)
        };
        let old_services =
            previous.iter().flat_map(|previous| previous.services.iter().enumerate());
        let replaced =
            old_services.filter(|old| !is_kept(old)).map(|(_, old)| Arc::clone(old)).collect();
        Services { all, staged, replaced }
    }
}

impl Checked {
    fn has_new_settings(&self) -> bool {
        self.previous
            .as_ref()
            .is_none_or(|old| !Arc::ptr_eq(&old.model.settings, &self.model.settings))
    }

    /// Starts the checks of every service that needs a new runtime, and returns those services'
    /// parts in the order of their positions.
    fn start_checks(
        &mut self,
        client_db: &Arc<ClientDb>,
        health: &mut StagedHealth,
    ) -> (Arc<SiteHealth>, Vec<(usize, ServiceParts)>) {
        let settings = &self.model.settings;
        let previous = self.previous.as_deref();
        let same_gauges = previous.filter(|old| {
            !self.has_new_settings()
                || (&old.settings().meters, &old.settings().loss_probes)
                    == (&settings.meters, &settings.loss_probes)
        });
        let sites = same_gauges.map_or_else(
            || Arc::new(SiteHealth::new(settings, health)),
            |old| Arc::clone(&old.sites),
        );

        // Every runtime holds the gauges and the client database, so all are rebuilt with those.
        let mut changed = std::mem::take(&mut self.changed);
        if let Some(previous) = previous
            && (same_gauges.is_none() || !Arc::ptr_eq(&previous.snapshot.client_db, client_db))
        {
            let mut bound = changed.into_iter().peekable();
            let with_policies = |position| {
                bound.next_if(|(changed, _)| *changed == position).or_else(|| {
                    let old = running_service(previous, &self.model, position)?;
                    let policies = ServicePolicies {
                        configured: old.configured.clone(),
                        policies: old.served.policies(),
                    };
                    Some((position, policies))
                })
            };
            changed = (0..self.model.services.len()).filter_map(with_policies).collect();
        }

        let parts =
            changed.into_iter().map(|(position, ServicePolicies { configured, policies })| {
                let config = Arc::clone(&self.model.services[position]);
                let health = ServiceHealth::new(&config, &sites, health);
                (position, ServiceParts { config, configured, policies, health })
            });
        let parts = parts.collect();
        (sites, parts)
    }
}

/// Returns the positions of the services that are not those of the previous deployment.
fn touched_services(model: &Model, previous: Option<&Deployment>) -> Vec<usize> {
    let is_touched = |&position: &usize| {
        let service = &model.services[position];
        previous.is_none_or(|previous| {
            let old = &previous.model.services;
            let is_in_place = position < old.len() && Arc::ptr_eq(&old[position], service);
            !is_in_place && old.get(&service.name).is_none_or(|old| !Arc::ptr_eq(old, service))
        })
    };
    (0..model.services.len()).filter(is_touched).collect()
}

/// Returns the previous runtime of the service at a position of the new model. Most services keep
/// their position, and need no lookup.
fn running_service<'a>(
    previous: &'a Deployment,
    model: &Model,
    position: usize,
) -> Option<&'a Arc<ServiceRuntime>> {
    let service = &model.services[position];
    let in_place = previous
        .services
        .get(position)
        .filter(|_| Arc::ptr_eq(&previous.model.services[position], service));
    in_place.or_else(|| previous.service(&service.name))
}

/// Returns whether two models with the same settings give every zone the same content.
fn has_same_zone_plans(old: &Model, new: &Model, touched: &[usize]) -> bool {
    let is_same_at = |position: usize| {
        let before = &old.services[position];
        let after = &new.services[position];
        Arc::ptr_eq(before, after)
            || touched.binary_search(&position).is_ok() && !changes_zones(new, before, after)
    };
    Arc::ptr_eq(&old.zones, &new.zones)
        && old.services.len() == new.services.len()
        && (0..new.services.len()).all(is_same_at)
}
