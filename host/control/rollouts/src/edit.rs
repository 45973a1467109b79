//! The edits that operators make to one service's rollouts. Nothing here is put in force.

use std::sync::Arc;

use windrose_api::{ControlError, Done};
use windrose_model::SteeringRule;
use windrose_policy::{Module, Role};
use windrose_publisher::ServiceRuntime;
use windrose_state::{Candidate, Rollout, ServiceRollouts, StateDir, Version, author};
use windrose_steer::{Policies, TrialOptions};

use crate::binder::{BindError, Binder, Occasion};
use crate::{Compilations, ModuleCache};

/// A policy that an operator has sent, with its module compiled.
#[derive(Clone)]
pub(crate) struct Load {
    pub(crate) role: Role,
    pub(crate) rule: SteeringRule,
    pub(crate) terms: Option<TrialOptions>,
    pub(crate) upload: Option<Arc<Module>>,
}

/// A copy of one service's rollouts while it is edited.
pub(crate) struct Edit<'a> {
    pub(crate) modules: &'a ModuleCache,
    pub(crate) state_dir: &'a StateDir,
    pub(crate) service: &'a ServiceRuntime,
    pub(crate) rollouts: ServiceRollouts,
    /// Keeps an uploaded module compiled until it is bound and stored.
    pub(crate) upload: Option<Arc<Module>>,
    /// The modules that the edit has asked for. It is of no use until all have finished.
    pub(crate) compilations: Compilations,
}

impl Edit<'_> {
    pub(crate) fn load(&mut self, load: Load, by: &str) -> Result<Done, ControlError> {
        let Load { role, rule, terms, upload } = load;
        let config = self.service.config();
        self.upload = upload;
        let version = Version { rule, module: self.upload.as_ref().map(|module| module.digest()) };

        let Some(terms) = terms else {
            let ended = self.rollout(role).load(version, by);
            let warning =
                ended.map(|candidate| format!("this ends the trial of {}", candidate.rule));
            return Ok(Done::with_warnings(self.describe_live(role), Vec::from_iter(warning)));
        };

        let message = format!(
            "{} is trying {} = {version} as a {}; it is rolled back at fault {}",
            self.service.name,
            role.key(),
            terms.mode,
            terms.max_faults
        );
        let configured_path = config.steering.rules[role as usize].path();
        let same_file = configured_path
            .filter(|path| self.upload.is_some() && path.ends_with(version.rule.name()));
        let warning = same_file.map(|path| {
            format!("the configuration names {path}; if you have changed it, a reload puts it live")
        });
        self.rollout(role).begin_trial(Candidate { version, terms }, by);
        Ok(Done::with_warnings(message, Vec::from_iter(warning)))
    }

    pub(crate) fn promote(&mut self, asked: Option<Role>, by: &str) -> Result<Done, ControlError> {
        let role = self.role_on_trial(asked)?.unwrap_or(Role::Select);
        if let Some(failure) = trial_failure(self.service, role) {
            return Err(ControlError::Invalid(format!(
                "the candidate is being rolled back: {failure}"
            )));
        }
        if !self.rollout(role).promote(by) {
            return Err(self.lacks(asked, "candidate", "load one with --shadow or --canary"));
        }
        Ok(Done::new(self.describe_live(role)))
    }

    pub(crate) fn roll_back(
        &mut self,
        asked: Option<Role>,
        by: &str,
    ) -> Result<Done, ControlError> {
        let just_failed = self.rollouts.iter().find(|(_, rollout)| rollout.has_just_failed());
        let changed_last = self.rollouts.iter().max_by_key(|(_, rollout)| rollout.last_replaced());
        let likeliest = just_failed.or(changed_last).map_or(Role::Select, |(&role, _)| role);
        let role = self.role_on_trial(asked)?.unwrap_or(likeliest);

        let name = &self.service.name;
        let key = role.key();
        let rollout = self.rollout(role);
        if let Some(candidate) = rollout.end_trial(by, None) {
            let live = rollout.live();
            return Ok(Done::new(format!(
                "{name} has ended the trial of {candidate}, and keeps {key} = {live}"
            )));
        }
        if let Some(candidate) = rollout.acknowledge_failure(by) {
            let live = rollout.live();
            return Ok(Done::new(format!(
                "{name} had already rolled back {candidate}, and keeps {key} = {live}; run this \
                 again to go further back"
            )));
        }
        self.step_back(role, by, self.lacks(asked, "trial or earlier version", "use `policy load`"))
    }

    pub(crate) fn end_failed_trial(&mut self, role: Role) -> Result<Done, ControlError> {
        // An operator may have ended it meanwhile.
        let ended = trial_failure(self.service, role).and_then(|failure| {
            Some((self.rollout(role).end_trial(author::SERVER, Some(failure.clone()))?, failure))
        });
        let (candidate, failure) = ended.ok_or_else(|| self.lacks(None, "failed trial", ""))?;

        let name = &self.service.name;
        Ok(Done::with_warnings(
            format!("{name} keeps {} = {}", role.key(), self.rollout(role).live()),
            vec![format!("{name}: the candidate {candidate} was rolled back: {failure}")],
        ))
    }

    /// Binds the edited rollouts, and returns the policies with their warnings.
    pub(crate) fn bind(&mut self) -> Result<(Policies, Vec<String>), BindError> {
        let ServiceRuntime { served, configured, .. } = self.service;
        let mut binder = Binder::new(self.modules, Some(self.state_dir), Occasion::Change);
        let policies = binder.bind(&served.config, configured, Some(&self.rollouts), Some(served));
        self.compilations.0.extend(binder.compilations().0);
        Ok((policies?, binder.warnings.into_iter().map(|(_, warning)| warning).collect()))
    }

    /// Skips versions that no longer work, or they would bar the way to those before them. `error`
    /// is returned if there is no earlier version at all.
    fn step_back(
        &mut self,
        role: Role,
        by: &str,
        mut error: ControlError,
    ) -> Result<Done, ControlError> {
        let mut warnings = Vec::new();
        loop {
            let before = self.rollout(role).clone();
            if !self.rollout(role).step_back(by) {
                return Err(error);
            }
            let Err(invalid) = self.bind() else {
                return Ok(Done::with_warnings(self.describe_live(role), warnings));
            };

            if invalid.is_temporary {
                return Err(reject(invalid));
            }

            warnings.push(format!("skipped a version: {}", invalid.message));
            error = reject(invalid);
            *self.rollout(role) = before;
            self.rollout(role).forget_previous();
        }
    }

    /// Returns the role that was asked for, or else the only one that has a trial.
    fn role_on_trial(&self, asked: Option<Role>) -> Result<Option<Role>, ControlError> {
        let policies = self.service.served.policies();
        let on_trial: Vec<_> =
            Role::ALL.into_iter().filter(|&role| policies.trial(role).is_some()).collect();
        if asked.is_none() && on_trial.len() > 1 {
            let name = &self.service.name;
            return Err(ControlError::Invalid(format!(
                "{name} has two trials; say which with --select or --ttl"
            )));
        }
        Ok(asked.or(on_trial.first().copied()))
    }

    fn rollout(&mut self, role: Role) -> &mut Rollout {
        let configured = &self.service.configured[role as usize];
        self.rollouts.entry(role).or_insert_with(|| Rollout::new(configured.clone()))
    }

    fn describe_live(&mut self, role: Role) -> String {
        let name = &self.service.name;
        format!("{name} now has {} = {}", role.key(), self.rollout(role).live())
    }

    fn lacks(&self, role: Option<Role>, what: &str, fix: &str) -> ControlError {
        let role = role.map(|role| format!(" for `{}`", role.key())).unwrap_or_default();
        ControlError::NotFound(format!("{} has no {what}{role}; {fix}", self.service.name))
    }
}

/// Says why a role's trial has failed, if it has.
pub(crate) fn trial_failure(service: &ServiceRuntime, role: Role) -> Option<String> {
    let policies = service.served.policies();
    let candidate = policies.trial(role).filter(|trial| trial.has_failed())?.candidate.binding()?;
    let last = candidate.last_fault().map(|fault| format!(", and the last was: {fault}"));
    Some(format!("it reached fault {}{}", candidate.total_faults(), last.unwrap_or_default()))
}

/// Logs a rejected policy, and returns the error for the operator.
pub(crate) fn reject(error: BindError) -> ControlError {
    tracing::warn!(error = %error.message, "policy rejected, the old one keeps serving");
    ControlError::Invalid(format!("{}; {}", error.message, error.fix))
}
