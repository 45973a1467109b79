//! Loads, promotes and rolls back policies in the running server.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use windrose_api::{ControlError, Done, LoadPolicy, Step};
use windrose_policy::Module;
use windrose_publisher::ServiceRuntime;
use windrose_replication::{PolicyChange, Replication, Standalone};
use windrose_state::{Rollouts, ServiceRollouts, Transaction};
use windrose_steer::Policies;
use windrose_supervisor::{Heartbeat, blocking};

use crate::binder::BindError;
use crate::edit::{Edit, Load, reject, trial_failure};
use crate::manager::Origin;
use crate::request::{parse_rule, parse_soak, parse_terms};
use crate::{Compilations, RolloutManager};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A failed trial that could not be ended, as on a full disk, is tried again after this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// An edit that has been validated.
struct Prepared {
    service: Arc<ServiceRuntime>,
    rollouts: ServiceRollouts,
    policies: Policies,
    upload: Option<Arc<Module>>,
    compilations: Compilations,
}

/// What an edit does if it needs a module that is not compiled.
#[derive(Clone, Copy, PartialEq)]
enum IfCompiling {
    /// It waits without the change lock, and then begins again.
    Wait,
    /// It takes effect with a stand-in.
    Proceed,
}

impl RolloutManager {
    /// Makes a policy live, or puts it on trial.
    pub async fn load(
        self: &Arc<Self>,
        request: LoadPolicy,
        by: String,
    ) -> Result<Done, ControlError> {
        let soak = parse_soak(request.soak_seconds)?;
        let service = request.service.clone();
        let running = Arc::clone(self.publisher.deployment()?.find_service(&service)?);
        let manager = Arc::clone(self);
        let load = blocking(move || manager.compile_request(&running, request)).await?;
        self.operate(&service, soak, move |edit| edit.load(load, &by)).await
    }

    /// Makes a trial's candidate the live policy.
    pub async fn promote(self: &Arc<Self>, step: Step, by: String) -> Result<Done, ControlError> {
        let Step { service, role, soak_seconds, .. } = step;
        let soak = parse_soak(soak_seconds)?;
        self.operate(&service, soak, move |edit| edit.promote(role, &by)).await
    }

    /// Ends a trial, or returns to the version before.
    pub async fn roll_back(self: &Arc<Self>, step: Step, by: String) -> Result<Done, ControlError> {
        let Step { service, role, soak_seconds, .. } = step;
        let soak = parse_soak(soak_seconds)?;
        self.operate(&service, soak, move |edit| edit.roll_back(role, &by)).await
    }

    /// Returns how many trials have ended because the candidate kept failing.
    pub fn automatic_rollbacks(&self) -> u64 {
        self.automatic_rollbacks.load(Relaxed)
    }

    /// Ends the trials whose candidates have failed. The workers have stopped calling those
    /// already; this stores that, and reports it. It also replaces stand-ins.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut known_faults = 0;
        let mut last_round = Instant::now();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            let is_retry_due = last_round.elapsed() >= RETRY_INTERVAL;
            if is_retry_due {
                last_round = Instant::now();
            }
            heartbeat.wait(self.replace_stand_ins(is_retry_due)).await;

            let faults = self.modules.runtime().faults();
            if faults != known_faults || is_retry_due {
                known_faults = faults;
                // A fault's text is recorded a moment after its count.
                heartbeat.sleep(POLL_INTERVAL).await;
                heartbeat.wait(self.end_failed_trials()).await;
            }
        }
    }

    async fn end_failed_trials(self: &Arc<Self>) {
        let Ok(deployment) = self.publisher.deployment() else { return };
        let rollouts = self.rollouts();
        for (service, role, rollout) in rollouts.iter() {
            let running =
                rollout.candidate.as_ref().and_then(|_| deployment.service_named(service));
            if running.and_then(|running| trial_failure(running, role)).is_none() {
                continue;
            }

            // This must not wait for other nodes. They follow when they can be told.
            match self
                .change(&Standalone, service, None, IfCompiling::Proceed, move |edit| {
                    edit.end_failed_trial(role)
                })
                .await
            {
                Ok(_) => _ = self.automatic_rollbacks.fetch_add(1, Relaxed),
                Err(ControlError::NotFound(_)) => {}
                Err(error) => tracing::error!(%service, %error, "cannot end a failed trial"),
            }
        }
    }

    /// Validates a request, and blocks until its module is compiled.
    fn compile_request(
        &self,
        service: &ServiceRuntime,
        request: LoadPolicy,
    ) -> Result<Load, ControlError> {
        let role = request.role;
        let terms = parse_terms(&request)?;
        let (rule, wasm) = parse_rule(request)?;
        let upload = wasm.map(|wasm| self.modules.compile(&wasm)).transpose();
        let upload = upload.map_err(|cause| {
            reject(BindError::rejected(service.config(), role, rule.name(), &cause))
        })?;
        Ok(Load { role, rule, terms, upload })
    }

    /// Makes an operator's change.
    async fn operate(
        self: &Arc<Self>,
        service: &str,
        soak: Option<Duration>,
        edit: impl FnOnce(&mut Edit) -> Result<Done, ControlError> + Clone + Send + 'static,
    ) -> Result<Done, ControlError> {
        self.change(&*self.replication, service, soak, IfCompiling::Wait, edit).await
    }

    /// Edits a service's rollouts and validates the result. `replication` then puts it in force.
    async fn change(
        self: &Arc<Self>,
        replication: &dyn Replication,
        service: &str,
        soak: Option<Duration>,
        if_compiling: IfCompiling,
        edit: impl FnOnce(&mut Edit) -> Result<Done, ControlError> + Clone + Send + 'static,
    ) -> Result<Done, ControlError> {
        let mut compiled = Compilations::default();
        let (guard, prepared, done) = loop {
            replication.prepare_policy_change(soak).await?;
            let guard = self.change_lock.acquire().await;
            let service = Arc::clone(self.publisher.deployment()?.find_service(service)?);

            let manager = Arc::clone(self);
            let edit = edit.clone();
            let (prepared, done) = blocking(move || manager.prepare(service, edit)).await?;
            // A module that the service is doing without already does not concern this change.
            let running = prepared.service.served.policies();
            let is_compiling = prepared.policies.stand_ins.iter().any(|stand_in| {
                stand_in.is_temporary
                    && !running
                        .stand_ins
                        .iter()
                        .any(|known| (known.role, known.module) == (stand_in.role, stand_in.module))
                    && stand_in.module.is_some_and(|digest| !compiled.contains(digest))
            });
            if !is_compiling || if_compiling == IfCompiling::Proceed {
                break (guard, prepared, done);
            }
            drop(guard);
            compiled.wait_for(prepared.compilations).await;
        };

        let manager = Arc::clone(self);
        let change = PolicyChange {
            service: prepared.service.name.clone(),
            rollouts: prepared.rollouts.clone(),
            soak,
            done,
            guard,
            commit_locally: Box::pin(blocking(move || manager.commit_edit(prepared))),
        };
        replication.commit_policy_change(change).await
    }

    fn prepare(
        &self,
        service: Arc<ServiceRuntime>,
        apply: impl FnOnce(&mut Edit) -> Result<Done, ControlError>,
    ) -> Result<(Prepared, Done), ControlError> {
        let mut edit = Edit {
            modules: &self.modules,
            state_dir: &self.state_dir,
            service: &service,
            rollouts: self.rollouts().0.get(&service.name).cloned().unwrap_or_default(),
            upload: None,
            compilations: Compilations::default(),
        };
        let mut done = apply(&mut edit)?;
        let (policies, warnings) = edit.bind().map_err(reject)?;
        done.warnings.extend(warnings);

        let Edit { rollouts, upload, compilations, .. } = edit;
        Ok((Prepared { service, rollouts, policies, upload, compilations }, done))
    }

    fn commit_edit(&self, prepared: Prepared) -> Result<(), ControlError> {
        // Loading a module again repairs a stored copy that is damaged.
        let mut repair = Transaction::default();
        if let Some(module) = &prepared.upload
            && self.state_dir.has_module(module.digest())
            && self.state_dir.read_module(module.digest()).is_err()
        {
            repair.stage(self.state_dir.module_path(module.digest()), module.wasm())?;
        }
        self.state_dir.commit(repair)?;

        let before = self.rollouts();
        let mut after = Rollouts::clone(&before);
        after.0.insert(prepared.service.name.clone(), prepared.rollouts);
        self.store(&after, &before)?;

        self.run_policies(&prepared.service, prepared.policies);
        self.replace(Arc::new(after), Origin::Local);
        Ok(())
    }
}
