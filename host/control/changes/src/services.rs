//! Builds a runtime for each service that a change touches, and keeps the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrose_clients::ClientDb;
use windrose_health::{ServiceHealth, SiteHealth, StagedHealth};
use windrose_model::SharedVec;
use windrose_publisher::{ServiceParts, ServiceRuntime};
use windrose_rollouts::ServicePolicies;
use windrose_steer as steer;

use crate::ChangeEngine;
use crate::load::Checked;

/// The runtimes of a change.
pub(crate) struct Services {
    /// One for each service of the new model.
    pub(crate) all: SharedVec<ServiceRuntime>,
    /// What the workers see of `all`.
    pub(crate) served: SharedVec<steer::Service>,
    /// Those of `all` that are new.
    pub(crate) staged: Vec<Arc<ServiceRuntime>>,
    /// Those of the previous deployment that are not in `all`.
    pub(crate) replaced: Vec<Arc<ServiceRuntime>>,
}

impl Checked {
    /// Starts the checks of every service that needs a new runtime, and returns those services'
    /// parts in the order of their positions.
    pub(crate) fn start_checks(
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
                    let old = previous.service(&self.model.services[position].name)?;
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

impl ChangeEngine {
    /// Builds the runtimes whose `parts` are given, and takes the others from the previous deployment.
    pub(crate) fn build_services(
        &self,
        checked: &Checked,
        client_db: &Arc<ClientDb>,
        parts: Vec<(usize, ServiceParts)>,
    ) -> Services {
        let previous = checked.previous.as_deref();
        let model = &checked.model.services;
        let running = |position: usize| previous?.service(&model[position].name);
        let build = |(position, parts)| {
            let old = running(position).map(|old| &**old);
            (position, self.with.publisher.stage_service(parts, client_db, old))
        };
        let built: BTreeMap<_, _> = parts.into_iter().map(build).collect();
        let staged = built.values().cloned().collect();

        // If every service keeps its position, the cost follows the number that have changed.
        if let Some(previous) = previous.filter(|old| model.shares_order_with(&old.model.services))
        {
            let mut all = previous.services.clone();
            let mut served = previous.snapshot.services.clone();
            let mut replaced = Vec::new();
            for (position, runtime) in built {
                served.replace(position, Arc::clone(&runtime.served));
                replaced.push(all.replace(position, runtime));
            }
            return Services { all, served, staged, replaced };
        }

        let runtime_at = |position| built.get(&position).or_else(|| running(position)).cloned();
        let all: SharedVec<_> = (0..model.len()).filter_map(runtime_at).collect();
        let served = all.iter().map(|runtime| Arc::clone(&runtime.served)).collect();
        let is_replaced = |old: &&Arc<ServiceRuntime>| {
            model.position(&old.config().name).is_none_or(|position| built.contains_key(&position))
        };
        let old_services = previous.iter().flat_map(|previous| &previous.services);
        Services {
            all,
            served,
            staged,
            replaced: old_services.filter(is_replaced).cloned().collect(),
        }
    }
}
