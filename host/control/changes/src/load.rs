//! Reads the files of a change and binds its policies, which finds every problem in it.

use std::sync::Arc;

use windrose_api::ControlError;
use windrose_client_data::reflection;
use windrose_clients::GeoDb;
use windrose_dns::Name;
use windrose_model::{FieldPath, Model};
use windrose_publisher::Deployment;
use windrose_rollouts::{ServicePolicies, StagedRollouts};
use windrose_source::{Problems, SourceLocation};
use windrose_state::Transaction;
use windrose_zones::{Reread, ZoneLoader, ZoneSet, changes_zones};

use crate::engine::Source;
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
    ZoneCopy { zone: Name, text: Option<Arc<String>> },
}

/// A request whose files have been read, and whose policies have been bound.
pub(crate) struct Checked {
    pub(crate) model: Model,
    pub(crate) source: Arc<Source>,
    pub(crate) previous: Option<Arc<Deployment>>,
    pub(crate) zones: Arc<ZoneSet>,
    pub(crate) tls: TlsFiles,
    pub(crate) geo: Arc<GeoDb>,
    /// The services that need a new runtime, by their position in the model.
    pub(crate) changed: Vec<(usize, ServicePolicies)>,
    pub(crate) rollouts: StagedRollouts,
    pub(crate) transaction: Transaction,
    pub(crate) reopens_logs: bool,
    pub(crate) warnings: Vec<String>,
}

impl Checked {
    pub(crate) fn has_new_settings(&self) -> bool {
        self.previous
            .as_ref()
            .is_none_or(|old| !Arc::ptr_eq(&old.model.settings, &self.model.settings))
    }
}

impl ChangeEngine {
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
        let old_services = previous.as_ref().map(|previous| previous.model.services.clone());
        let touched = model.services.changed_since(&old_services.unwrap_or_default());

        let transaction = Transaction::default();
        let keeps_zones = matches!(files, FileChange::None)
            && !looks_at_settings
            && previous
                .as_ref()
                .is_some_and(|old| has_same_zone_plans(&old.model, &model, &touched));
        let zones = match loaded.as_ref().filter(|_| keeps_zones) {
            Some(loaded) => Arc::clone(&loaded.zones),
            None => Arc::new(self.load_zones(&model, &source, &files, &mut problems)),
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
        problems: &mut Problems,
    ) -> ZoneSet {
        let source = &source.config;
        let state_dir = self.with.state_dir.path();
        let reread = match files {
            FileChange::None => Reread::Nothing,
            FileChange::Reload => Reread::Changed,
            FileChange::ZoneCopy { zone, text } => {
                Reread::Copy { zone, transferred: text.as_ref() }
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
        zones
    }
}

/// Returns whether two models with the same settings give every zone the same content.
fn has_same_zone_plans(old: &Model, new: &Model, touched: &[usize]) -> bool {
    let changes_a_zone =
        |&position: &usize| changes_zones(new, &old.services[position], &new.services[position]);
    Arc::ptr_eq(&old.zones, &new.zones)
        && new.services.shares_order_with(&old.services)
        && !touched.iter().any(changes_a_zone)
}
