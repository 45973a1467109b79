//! Builds a runtime for each service that a change touches, and keeps the others.

use std::sync::Arc;

use windrose_clients::ClientDb;
use windrose_health::{ServiceHealth, SiteHealth, StagedHealth};
use windrose_model::Model;
use windrose_publisher::{Deployment, ServiceParts, ServiceRuntime};
use windrose_rollouts::ServicePolicies;

use crate::ChangeEngine;
use crate::load::Checked;

/// The runtimes of a change.
pub(crate) struct Services {
    /// One for each service of the new model.
    pub(crate) all: Vec<Arc<ServiceRuntime>>,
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

impl ChangeEngine {
    /// Builds the runtimes whose `parts` are given, and takes the others from the previous deployment.
    pub(crate) fn build_services(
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
