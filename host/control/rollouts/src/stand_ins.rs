//! Puts policies in service whose modules were not ready when their services were.

use std::collections::HashSet;
use std::sync::Arc;

use windrose_policy::Digest;
use windrose_publisher::ServiceRuntime;
use windrose_steer::StandIn;
use windrose_supervisor::blocking;

use crate::binder::{Binder, Occasion};
use crate::{Compilation, RolloutManager};

/// `status` names this many of the services that wait, and counts the rest.
const MAX_LISTED: usize = 20;

/// A service that has stand-ins.
pub(crate) struct Waiting {
    /// Those of the policies that are not running. Holding one that has failed keeps it from being
    /// repeated.
    compilations: Vec<Arc<Compilation>>,
    /// How many of them had finished when the service was last bound, if that is known.
    finished: Option<usize>,
}

impl Waiting {
    fn count_finished(&self) -> usize {
        self.compilations.iter().filter(|compilation| compilation.outcome().is_some()).count()
    }
}

impl RolloutManager {
    /// Describes each policy that is not running although it should be.
    pub fn errors(&self) -> Vec<String> {
        let Ok(deployment) = self.publisher.deployment() else { return Vec::new() };
        let mut errors = Vec::new();
        for name in self.waiting.lock().keys() {
            let Some(service) = deployment.service_named(name) else { continue };
            let stand_ins = service.served.policies().stand_ins;
            errors.extend(stand_ins.iter().map(|stand_in| format!("{name}: {stand_in}")));
        }

        if errors.len() > MAX_LISTED {
            let others = errors.split_off(MAX_LISTED).len();
            errors.push(format!("{others} more policies are not running"));
        }
        errors
    }

    /// Records the stand-ins that a service has now.
    pub(crate) fn track(&self, service: &str, stand_ins: &[StandIn]) {
        if stand_ins.is_empty() {
            self.waiting.lock().remove(service);
            return;
        }
        let known =
            stand_ins.iter().filter_map(|stand_in| self.modules.compilation(stand_in.module?));
        let waiting = Waiting { compilations: known.collect(), finished: None };
        self.waiting.lock().insert(service.into(), waiting);
    }

    /// Returns the modules that services in force are waiting for.
    pub(crate) fn awaited_modules(&self) -> HashSet<Digest> {
        let waiting = self.waiting.lock();
        let compilations = waiting.values().flat_map(|service| &service.compilations);
        compilations.map(|compilation| compilation.digest).collect()
    }

    /// Binds again the services of which a compilation has finished, or `all` that have a stand-in.
    pub(crate) async fn replace_stand_ins(self: &Arc<Self>, all: bool) {
        let mut due = Vec::new();
        for (name, service) in self.waiting.lock().iter_mut() {
            let finished = Some(service.count_finished());
            if std::mem::replace(&mut service.finished, finished) != finished || all {
                due.push(name.clone());
            }
        }

        for name in due {
            let _guard = self.change_lock.acquire().await;
            let Ok(deployment) = self.publisher.deployment() else { return };
            let Some(service) = deployment.service_named(&name).cloned() else {
                self.track(&name, &[]);
                continue;
            };
            let manager = Arc::clone(self);
            blocking(move || manager.bind_again(&service)).await;
        }
    }

    fn bind_again(&self, service: &ServiceRuntime) {
        let before = service.served.policies().stand_ins;
        if before.is_empty() {
            self.track(&service.name, &[]);
        }
        if !before.iter().any(|stand_in| stand_in.is_temporary) {
            return;
        }

        let name = &service.name;
        let rollouts = self.rollouts();
        let mut binder = Binder::new(&self.modules, Some(&self.state_dir), Occasion::Resume);
        let running = Some(&*service.served);
        let bound =
            binder.bind(service.config(), &service.configured, rollouts.0.get(name), running);
        let Some(policies) = bound.ok().filter(|policies| policies.stand_ins != before) else {
            return;
        };

        for stand_in in policies.stand_ins.iter() {
            tracing::warn!(service = %name, "{stand_in}");
        }
        if policies.stand_ins.is_empty() {
            tracing::info!(service = %name, "policies are compiled and running");
        }
        self.run_policies(service, policies);
    }
}
