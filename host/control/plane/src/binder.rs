//! Turns the rules of a service into policies that have been tried and are ready to run.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use windrose_config::Config;
use windrose_model::{PolicyRef, Service, SteeringRule};
use windrose_policy::{Audition, Binding, Digest, Module, Role, bundled, limits};
use windrose_source::{closest_match, read_bytes};
use windrose_steer::{self as steer, Decider, Policies, Trial};

use crate::modules::Modules;
use crate::rollout::{Candidate, Rollout, Version};
use crate::state_dir::StateDir;

/// Why a service cannot have a policy.
pub(crate) struct Unfit {
    pub(crate) role: Role,
    pub(crate) is_candidate: bool,
    pub(crate) message: String,
    pub(crate) fix: String,
}

impl Unfit {
    fn new(service: &Service, role: Role, name: &str, cause: impl Display, fix: &str) -> Self {
        let message = format!("{} cannot use {name}: {cause}", service.name);
        Self { role, is_candidate: false, message, fix: fix.into() }
    }

    pub(crate) fn module(service: &Service, role: Role, name: &str, cause: impl Display) -> Self {
        Self::new(service, role, name, cause, "name a module from `windrose policy build`")
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    Bundled(&'static str),
    File(PathBuf),
    Stored(Digest),
}

/// What one role of a service is to run.
#[derive(Clone, Copy)]
pub(crate) struct Wish<'a> {
    live: &'a Version,
    candidate: Option<&'a Candidate>,
}

impl<'a> Wish<'a> {
    /// `file` counts only where there is no rollout.
    pub(crate) fn new(file: &'a Version, rollout: Option<&'a Rollout>) -> Self {
        let candidate = rollout.and_then(|it| it.candidate.as_ref());
        Self { live: rollout.map_or(file, Rollout::live), candidate }
    }
}

/// Serves one reload or one swap, during which it reads and compiles each module once.
pub(crate) struct Binder<'a> {
    modules: &'a Modules,
    config: &'a Config,
    store: Option<&'a StateDir>,
    found: HashMap<Source, Result<Arc<Module>, String>>,
    audition: Audition,
    /// What policies have warned of while they were tried.
    pub(crate) warnings: Vec<(Role, String)>,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        modules: &'a Modules,
        config: &'a Config,
        store: Option<&'a StateDir>,
    ) -> Self {
        let (found, audition, warnings) = Default::default();
        Self { modules, config, store, found, audition, warnings }
    }

    /// What the configuration has for a role. This reads the module that it names.
    pub(crate) fn file_version(&mut self, service: &Service, role: Role) -> Result<Version, Unfit> {
        let rule = service.steering.rules[role as usize].clone();
        let module = rule.path().map(|name| {
            let source = Source::File(windrose_config::resolve_path(&self.config.path, name));
            self.module(source).map_err(|cause| Unfit::module(service, role, name, cause))
        });
        Ok(Version { module: module.transpose()?.map(|it| it.digest()), rule })
    }

    /// Whatever in `running` would come out the same is kept, with its state and its counts.
    pub(crate) fn bind(
        &mut self,
        service: &Service,
        wishes: [Wish; 2],
        running: Option<&steer::Service>,
    ) -> Result<Policies, Unfit> {
        let before = running.map(steer::Service::policies);
        let same_endpoints = running.is_some_and(|it| it.config.has_same_endpoints(service));
        let live_ttl = &wishes[Role::Ttl as usize].live.rule;
        let [select, ttl] = Role::ALL.map(|role| {
            let wish = wishes[role as usize];
            let was_live = before.as_ref().map(|it| it.live(role));
            let live = self.bind_one(service, role, wish.live, live_ttl, was_live, was_live)?;
            let Some(&Candidate { ref version, terms }) = wish.candidate else {
                return Ok((live, None));
            };
            // New terms begin a new count of faults. A candidate inherits only from the one before
            // it, since asking the live policy for its state could make that fail.
            let trial = before.as_ref().and_then(|it| it.trial(role));
            let (was_tried, trial) =
                (trial.map(|it| &it.candidate), trial.filter(|it| it.terms == terms));
            let running = trial.map(|it| &it.candidate);
            let candidate = (self.bind_one(service, role, version, live_ttl, running, was_tried))
                .and_then(|candidate| isolate(service, candidate))
                .map_err(|unfit| Unfit { is_candidate: true, ..unfit })?;
            let goes_on = |it: &&Arc<Trial>| {
                it.candidate == candidate && was_live == Some(&live) && same_endpoints
            };
            let trial = trial.filter(goes_on).cloned().unwrap_or_else(|| {
                Arc::new(Trial::new(service, candidate, terms, self.modules.runtime.cores()))
            });
            Ok((live, Some(trial)))
        });
        let (select, ttl) = (select?, ttl?);
        Ok(Policies { live: [select.0, ttl.0], trials: [select.1, ttl.1] })
    }

    fn bind_one(
        &mut self,
        service: &Service,
        role: Role,
        version: &Version,
        live_ttl: &SteeringRule,
        running: Option<&Decider>,
        predecessor: Option<&Decider>,
    ) -> Result<Decider, Unfit> {
        let choice = match &version.rule {
            SteeringRule::Constant(ttl) => return Ok(Decider::Constant(*ttl)),
            SteeringRule::Policy(choice) => choice,
        };
        let name = &choice.name;
        let source = match (version.module, bundled::find(name)) {
            (Some(digest), _) => Source::Stored(digest),
            (None, Some(bundled)) => Source::Bundled(bundled.name),
            (None, None) => return Err(unknown(role, choice)),
        };
        let module = self.module(source).map_err(|it| Unfit::module(service, role, name, it))?;
        let ttl = if role == Role::Ttl { &version.rule } else { live_ttl };
        let settings = steer::settings(service, choice, ttl, self.modules.runtime.cores());
        let same = |it: &&Arc<Binding>| {
            Arc::ptr_eq(it.module(), &module) && it.name() == name && *it.settings() == settings
        };
        if let Some(binding) = running.and_then(Decider::binding).filter(same) {
            return Ok(Decider::Policy(Arc::clone(binding)));
        }

        let predecessor = predecessor.and_then(Decider::binding);
        let other_role = match role {
            Role::Select => "use it as `ttl`, or load it with --ttl",
            Role::Ttl => "use it as `select`, or load it without --ttl",
        };
        let binding = Binding::new(module, role, name.clone(), settings, predecessor)
            .map_err(|cause| Unfit::new(service, role, name, cause, other_role))?;
        let heard = steer::audition(&mut self.audition, service, &binding);
        let warning = self.audition.warning.take();
        heard.map_err(|cause| {
            Unfit::new(service, role, name, cause, "correct the policy or its parameters")
        })?;
        self.warnings.extend(
            warning.map(|it| (role, format!("{}: policy {name} says: {it}", service.name))),
        );
        Ok(Decider::Policy(binding))
    }

    fn module(&mut self, source: Source) -> Result<Arc<Module>, String> {
        let (modules, store, files) = (self.modules, self.store, &self.config.files);
        let compile = |source: &Source| {
            let wasm = match *source {
                Source::Bundled(name) => {
                    bundled::find(name).ok_or("it is not bundled")?.wasm.into()
                }
                Source::Stored(digest) => match modules.find(digest) {
                    Some(module) => return Ok(module),
                    None => store.ok_or("it is not stored")?.read_module(digest)?,
                },
                Source::File(ref path) => files
                    .locate(path)
                    .and_then(|it| read_bytes(&it, limits::MODULE_BYTES))
                    .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
            };
            modules.get(&wasm).map_err(|rejection| rejection.to_string())
        };
        self.found.entry(source).or_insert_with_key(compile).clone()
    }
}

/// A candidate may be the live module with other parameters, and must not be able to poison the
/// instances that serve.
fn isolate(service: &Service, candidate: Decider) -> Result<Decider, Unfit> {
    if let Some(it) = candidate.binding() {
        it.isolate().map_err(|cause| Unfit::module(service, it.role(), it.name(), cause))?;
    }
    Ok(candidate)
}

fn unknown(role: Role, PolicyRef { name, .. }: &PolicyRef) -> Unfit {
    let names = || bundled::ALL.iter().filter(|it| it.role == role).map(|it| it.name);
    let fix = match closest_match(name, names()) {
        Some(near) => format!("did you mean \"{near}\"?"),
        None => format!("name one of {}, or a .wasm file", names().collect::<Vec<_>>().join(", ")),
    };
    let message = format!("there is no bundled {role} policy named \"{name}\"");
    Unfit { role, is_candidate: false, message, fix }
}
