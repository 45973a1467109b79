//! Decides what each service runs after a change of the model: what the configuration has, or what
//! operators have loaded.

use std::sync::Arc;

use windrose_config::Config;
use windrose_model::{FieldPath, Service};
use windrose_policy::Role;
use windrose_publisher::ServiceRuntime;
use windrose_source::{Problems, SourceLocation};
use windrose_state::{Rollout, Rollouts, Version, author};
use windrose_steer::{Policies, StandIn};

use crate::binder::{BindError, Binder, Occasion};
use crate::{Compilations, ModuleCache};

/// What one service is to run.
pub struct ServicePolicies {
    /// The versions that the configuration has, by role.
    pub configured: [Version; 2],
    pub policies: Policies,
}

impl ServicePolicies {
    /// Returns whether a service runs exactly this already.
    pub fn are_running_in(&self, service: &ServiceRuntime) -> bool {
        let running = service.served.policies();
        let is_same_trial = |role| {
            running.trial(role).map(Arc::as_ptr) == self.policies.trial(role).map(Arc::as_ptr)
        };
        self.configured == service.configured
            && self.policies.live == running.live
            && self.policies.stand_ins == running.stand_ins
            && Role::ALL.into_iter().all(is_same_trial)
    }
}

/// The rollouts that a change of the model leads to. They are not in force yet.
pub struct StagedRollouts {
    pub(crate) rollouts: Arc<Rollouts>,
    /// The modules of the files that were read.
    pub(crate) configured: Compilations,
    /// Whether those are all that the configuration names.
    pub(crate) has_all_services: bool,
    /// The services that have stand-ins, by name.
    pub(crate) stand_ins: Vec<(String, Arc<[StandIn]>)>,
    /// Keeps what the stand-ins wait for until the change is in force.
    _compilations: Compilations,
}

/// Binds the policies of one change of the model. It edits only its own copy of the rollouts.
pub struct Reconciler<'a> {
    binder: Binder<'a>,
    source: &'a Config,
    rereads_files: bool,
    rollouts: Arc<Rollouts>,
    stand_ins: Vec<(String, Arc<[StandIn]>)>,
}

impl<'a> Reconciler<'a> {
    /// Creates one for checking a configuration without a server.
    pub fn offline(cache: &'a ModuleCache, source: &'a Config) -> Self {
        Self::new(Binder::new(cache, None, Occasion::Check), Arc::default(), source, true)
    }

    pub(crate) fn new(
        binder: Binder<'a>,
        rollouts: Arc<Rollouts>,
        source: &'a Config,
        rereads_files: bool,
    ) -> Self {
        Self { binder, source, rereads_files, rollouts, stand_ins: Vec::new() }
    }

    /// Returns what a service is to run, or none after adding an error to `problems`. The
    /// configured policies must be valid even where a loaded one runs in their place.
    pub fn bind(
        &mut self,
        service: &Service,
        previous: Option<&ServiceRuntime>,
        problems: &mut Problems,
    ) -> Option<ServicePolicies> {
        let bound = self.try_bind(service, previous, problems);
        for (role, message) in std::mem::take(&mut self.binder.warnings) {
            problems.warn(self.locate(service, role), message, "it serves all the same");
        }
        if let Ok(ServicePolicies { policies: Policies { stand_ins, .. }, .. }) = &bound
            && !stand_ins.is_empty()
        {
            for stand_in in stand_ins.iter() {
                let fix = if stand_in.is_temporary {
                    "it takes over when it is ready"
                } else {
                    "replace it"
                };
                problems.warn(
                    self.locate(service, stand_in.role),
                    format!("{}: {stand_in}", service.name),
                    fix,
                );
            }
            self.stand_ins.push((service.name.to_string(), Arc::clone(stand_ins)));
        }
        bound
            .map_err(|error| {
                problems.error(self.locate(service, error.role), error.message, error.fix)
            })
            .ok()
    }

    pub fn finish(self) -> StagedRollouts {
        StagedRollouts {
            rollouts: self.rollouts,
            configured: self.binder.file_compilations(),
            has_all_services: self.rereads_files,
            stand_ins: self.stand_ins,
            _compilations: self.binder.compilations(),
        }
    }

    fn try_bind(
        &mut self,
        service: &Service,
        previous: Option<&ServiceRuntime>,
        problems: &mut Problems,
    ) -> Result<ServicePolicies, BindError> {
        let configured = [
            self.configured_version(service, Role::Select, previous)?,
            self.configured_version(service, Role::Ttl, previous)?,
        ];
        let running = previous.map(|previous| &*previous.served);
        let as_configured = self.binder.bind(service, &configured, None, running)?;

        let name = service.name.to_string();
        for role in Role::ALL {
            let old = previous.map(|previous| &previous.configured[role as usize]);
            let new = &configured[role as usize];
            for effect in self.set_configured(&name, role, old, new) {
                let message = format!("{name} now has {} from the file, {effect}", new.rule);
                problems.warn(
                    self.locate(service, role),
                    message,
                    "load it again if that was not meant",
                );
            }
        }

        let overrides =
            |rollout: &Rollout| rollout.loaded().is_some() || rollout.candidate.is_some();
        while let Some(rollouts) = self.rollouts.0.get(&name)
            && rollouts.values().any(overrides)
        {
            match self.binder.bind(service, &configured, Some(rollouts), running) {
                Ok(policies) => return Ok(ServicePolicies { configured, policies }),
                // What was acknowledged is not withdrawn for the machine's trouble.
                Err(error) if error.is_temporary => return Err(error),
                Err(error) => {
                    let message = format!("{}, so {}", error.message, self.withdraw(&name, &error));
                    problems.warn(self.locate(service, error.role), message, "load it again");
                }
            }
        }
        Ok(ServicePolicies { configured, policies: as_configured })
    }

    /// Only a reload looks at a module's file again, because that may be half written.
    fn configured_version(
        &mut self,
        service: &Service,
        role: Role,
        previous: Option<&ServiceRuntime>,
    ) -> Result<Version, BindError> {
        let known = previous.map(|previous| &previous.configured[role as usize]);
        match known.filter(|known| known.rule == service.steering.rules[role as usize]) {
            Some(known) if !self.rereads_files => Ok(known.clone()),
            _ => self.binder.configured_version(service, role, self.source),
        }
    }

    /// Tells a rollout what the configuration has now, and returns what has had to give way.
    fn set_configured(
        &mut self,
        service: &str,
        role: Role,
        old: Option<&Version>,
        new: &Version,
    ) -> Vec<String> {
        if let Some(old) = old.filter(|old| !old.is_same(new)) {
            Arc::make_mut(&mut self.rollouts).get_or_create(service, role, old);
        }
        self.edit(service, role, |rollout| rollout.set_configured(new)).unwrap_or_default()
    }

    /// Withdraws something that was loaded and is no longer valid, which must not keep the server
    /// from starting. Returns the effect, in words.
    fn withdraw(&mut self, service: &str, error: &BindError) -> &'static str {
        let end_trial = |rollout: &mut Rollout| {
            rollout.end_trial(author::SERVER, Some(error.message.clone())).is_some()
        };
        if error.is_candidate && self.edit(service, error.role, end_trial) == Some(true) {
            return "its trial has ended";
        }

        // The configured selection policy may be rejecting the bounds of a loaded TTL policy.
        let roles = [error.role, Role::Ttl, Role::Select];
        if !roles.iter().any(|&role| self.edit(service, role, Rollout::suspend) == Some(true)) {
            roles.iter().find(|&&role| self.edit(service, role, end_trial) == Some(true));
        }
        "the file's policy runs in place of the loaded one"
    }

    /// Edits a rollout, if there is one. The others are copied only if it changes.
    fn edit<T>(
        &mut self,
        service: &str,
        role: Role,
        edit: impl FnOnce(&mut Rollout) -> T,
    ) -> Option<T> {
        let before = self.rollouts.get(service, role)?;
        let mut after = before.clone();
        let result = edit(&mut after);
        if after != *before {
            *Arc::make_mut(&mut self.rollouts).get_mut(service, role)? = after;
        }
        Some(result)
    }

    fn locate(&self, service: &Service, role: Role) -> SourceLocation<'a> {
        self.source.locate(&FieldPath::rule(&service.name, role as usize))
    }
}
