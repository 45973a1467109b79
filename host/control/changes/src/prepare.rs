//! The first phase of a change: all that is slow, and all that can fail.

use std::sync::Arc;

use windrose_accounting::StagedColouring;
use windrose_agents::StagedAgents;
use windrose_answer::Snapshot;
use windrose_api::ControlError;
use windrose_clients::ClientDb;
use windrose_forwarding::StagedForwarder;
use windrose_health::{SiteHealth, StagedHealth};
use windrose_model::Model;
use windrose_rollouts::StagedRollouts;
use windrose_state::Transaction;
use windrose_supervisor::blocking;
use windrose_zones::StagedKeys;

use crate::engine::Loaded;
use crate::load::{Checked, Request};
use crate::services::Services;
use crate::{ChangeEngine, Step};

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
        // A table that the start is still reading must be whole before it can be copied.
        self.with.state_dir.tables_read().await;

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
        self.wait_for_inputs(health, forwarder.is_none()).await;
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
        let keys = if checked.previous.is_none() {
            Some(with.keys.stage_stored(model)?)
        } else {
            changes_keys.then(|| with.keys.stage(model, &mut checked.transaction)).transpose()?
        };
        with.rollouts.stage_files(&checked.rollouts, &mut checked.transaction);
        self.checkpoint(Step::StageFiles)?;

        Ok(Staged { client_db, colouring, keys })
    }
}
