//! Turns a service's steering rules into policies that are validated and ready to run.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use windrose_config::{Config, resolve_path};
use windrose_model::{PolicyRef, Service, SteeringRule};
use windrose_policy::{Binding, Digest, Module, Role, Validator, bundled};
use windrose_source::closest_match;
use windrose_state::{Candidate, Rollout, ServiceRollouts, StateDir, Version};
use windrose_steer::{self as steer, BoundRule, Policies, Trial};

use crate::ModuleCache;

/// Why a service cannot run a policy.
pub(crate) struct BindError {
    pub(crate) role: Role,
    pub(crate) is_candidate: bool,
    pub(crate) message: String,
    pub(crate) fix: String,
}

impl BindError {
    fn new(service: &Service, role: Role, policy: &str, cause: impl Display, fix: &str) -> Self {
        let message = format!("{} cannot use {policy}: {cause}", service.name);
        Self { role, is_candidate: false, message, fix: fix.into() }
    }

    pub(crate) fn bad_module(
        service: &Service,
        role: Role,
        policy: &str,
        cause: impl Display,
    ) -> Self {
        Self::new(service, role, policy, cause, "name a module from `windrose policy build`")
    }

    fn not_bundled(role: Role, PolicyRef { name, .. }: &PolicyRef) -> Self {
        let of_role = bundled::ALL.iter().filter(|policy| policy.role == role);
        let names: Vec<_> = of_role.map(|policy| policy.name).collect();
        let fix = match closest_match(name, &names) {
            Some(closest) => format!("did you mean \"{closest}\"?"),
            None => format!("name one of {}, or a .wasm file", names.join(", ")),
        };
        let message = format!("there is no bundled {role} policy named \"{name}\"");
        Self { role, is_candidate: false, message, fix }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum ModuleSource {
    Bundled(&'static str),
    Stored(Digest),
}

/// Binds the policies of one change, during which it reads and compiles each module once.
pub(crate) struct Binder<'a> {
    cache: &'a ModuleCache,
    state_dir: Option<&'a StateDir>,
    modules: HashMap<ModuleSource, Result<Arc<Module>, String>>,
    files: HashMap<PathBuf, Result<Arc<Module>, String>>,
    validator: Validator,
    /// What policies have warned of while they were validated.
    pub(crate) warnings: Vec<(Role, String)>,
}

/// One policy to bind.
#[derive(Clone, Copy)]
struct Request<'a> {
    service: &'a Service,
    role: Role,
    version: &'a Version,
    /// The service's live TTL rule, whose bounds a selection policy is told.
    live_ttl: &'a SteeringRule,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(cache: &'a ModuleCache, state_dir: Option<&'a StateDir>) -> Self {
        Self {
            cache,
            state_dir,
            modules: HashMap::new(),
            files: HashMap::new(),
            validator: Validator::default(),
            warnings: Vec::new(),
        }
    }

    /// Returns the version that the configuration has for a role, from the file that it names.
    pub(crate) fn configured_version(
        &mut self,
        service: &Service,
        role: Role,
        source: &Config,
    ) -> Result<Version, BindError> {
        let rule = service.steering.rules[role as usize].clone();
        let Some(name) = rule.path() else { return Ok(Version { rule, module: None }) };

        let compiled = self
            .files
            .entry(resolve_path(&source.path, name))
            .or_insert_with_key(|path| self.cache.compile_file(path, &source.files));
        match compiled {
            Ok(module) => Ok(Version { module: Some(module.digest()), rule }),
            Err(cause) => Err(BindError::bad_module(service, role, name, cause)),
        }
    }

    /// Binds what `rollouts` says, or else the `configured` versions. Whatever in `running` would
    /// come out the same is kept, with its state and its counts.
    pub(crate) fn bind(
        &mut self,
        service: &Service,
        configured: &[Version; 2],
        rollouts: Option<&ServiceRollouts>,
        running: Option<&steer::Service>,
    ) -> Result<Policies, BindError> {
        let rollout = |role: Role| rollouts.and_then(|rollouts| rollouts.get(&role));
        let live = |role: Role| rollout(role).map_or(&configured[role as usize], Rollout::live);
        let mut bind_role = |role| {
            let request =
                Request { service, role, version: live(role), live_ttl: &live(Role::Ttl).rule };
            let candidate = rollout(role).and_then(|rollout| rollout.candidate.as_ref());
            self.bind_role(request, candidate, running)
        };

        let (select, select_trial) = bind_role(Role::Select)?;
        let (ttl, ttl_trial) = bind_role(Role::Ttl)?;
        Ok(Policies { live: [select, ttl], trials: [select_trial, ttl_trial] })
    }

    fn bind_role(
        &mut self,
        request: Request,
        candidate: Option<&Candidate>,
        running: Option<&steer::Service>,
    ) -> Result<(BoundRule, Option<Arc<Trial>>), BindError> {
        let Request { service, role, .. } = request;
        let before = running.map(steer::Service::policies);
        let old_live = before.as_ref().map(|policies| policies.live(role));
        let live = self.bind_one(request, old_live, old_live)?;
        let Some(Candidate { version, terms }) = candidate else { return Ok((live, None)) };

        // New terms begin a new count of faults. A candidate inherits state only from the candidate
        // before it, because asking the live policy for its state could make that fail.
        let old_trial = before.as_ref().and_then(|policies| policies.trial(role));
        let same_terms = old_trial.filter(|trial| trial.options == *terms);
        let reusable = same_terms.map(|trial| &trial.candidate);
        let candidate = self
            .bind_one(Request { version, ..request }, reusable, old_trial.map(|old| &old.candidate))
            .and_then(|candidate| isolate(service, candidate))
            .map_err(|error| BindError { is_candidate: true, ..error })?;

        let is_unchanged = old_live == Some(&live)
            && running.is_some_and(|running| running.config.has_same_endpoints(service));
        let trial = match same_terms.filter(|trial| is_unchanged && trial.candidate == candidate) {
            Some(trial) => Arc::clone(trial),
            None => {
                Arc::new(Trial::new(service, candidate, *terms, self.cache.runtime().workers()))
            }
        };
        Ok((live, Some(trial)))
    }

    /// Returns `reusable` if that is what is asked for, and else a new binding that inherits the
    /// state of `predecessor`.
    fn bind_one(
        &mut self,
        Request { service, role, version, live_ttl }: Request,
        reusable: Option<&BoundRule>,
        predecessor: Option<&BoundRule>,
    ) -> Result<BoundRule, BindError> {
        let policy = match &version.rule {
            SteeringRule::Constant(ttl) => return Ok(BoundRule::Constant(*ttl)),
            SteeringRule::Policy(policy) => policy,
        };
        let name = &policy.name;
        let source = match (version.module, bundled::find(name)) {
            (Some(digest), _) => ModuleSource::Stored(digest),
            (None, Some(bundled)) => ModuleSource::Bundled(bundled.name),
            (None, None) => return Err(BindError::not_bundled(role, policy)),
        };
        let module = self
            .module(source)
            .map_err(|cause| BindError::bad_module(service, role, name, cause))?;

        let ttl = if role == Role::Ttl { &version.rule } else { live_ttl };
        let settings = steer::policy_settings(service, policy, ttl, self.cache.runtime().workers());
        if let Some(binding) = reusable.and_then(BoundRule::binding)
            && Arc::ptr_eq(binding.module(), &module)
            && binding.name() == name
            && *binding.settings() == settings
        {
            return Ok(BoundRule::Policy(Arc::clone(binding)));
        }

        let wrong_role_fix = match role {
            Role::Select => "use it as `ttl`, or load it with --ttl",
            Role::Ttl => "use it as `select`, or load it without --ttl",
        };
        let predecessor = predecessor.and_then(BoundRule::binding);
        let binding = Binding::new(module, role, name.clone(), settings, predecessor)
            .map_err(|cause| BindError::new(service, role, name, cause, wrong_role_fix))?;

        let validated = steer::validate_policy(&mut self.validator, service, &binding);
        let warning = self.validator.warning.take();
        validated.map_err(|cause| {
            BindError::new(service, role, name, cause, "correct the policy or its parameters")
        })?;
        if let Some(warning) = warning {
            self.warnings.push((role, format!("{}: policy {name} says: {warning}", service.name)));
        }
        Ok(BoundRule::Policy(binding))
    }

    fn module(&mut self, source: ModuleSource) -> Result<Arc<Module>, String> {
        let compile = || {
            let wasm = match source {
                ModuleSource::Bundled(name) => {
                    bundled::find(name).ok_or("it is not bundled")?.wasm.into()
                }
                ModuleSource::Stored(digest) => match self.cache.find(digest) {
                    Some(module) => return Ok(module),
                    None => self.state_dir.ok_or("it is not stored")?.read_module(digest)?,
                },
            };
            self.cache.compile(&wasm).map_err(|rejection| rejection.to_string())
        };
        self.modules.entry(source).or_insert_with(compile).clone()
    }
}

/// Gives a candidate instances of its own. It may be the live module with other parameters, and
/// must not be able to poison the instances that serve.
fn isolate(service: &Service, candidate: BoundRule) -> Result<BoundRule, BindError> {
    if let Some(binding) = candidate.binding() {
        binding.isolate().map_err(|cause| {
            BindError::bad_module(service, binding.role(), binding.name(), cause)
        })?;
    }
    Ok(candidate)
}
