//! Turns a service's steering rules into policies that are validated and ready to run.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_compiler::is_small;
use windrose_config::{Config, resolve_path};
use windrose_model::{DEFAULT_TTL, PolicyRef, Service, SteeringRule};
use windrose_policy::{Binding, Digest, Module, Priority, Rejection, Role, Validator, bundled};
use windrose_source::closest_match;
use windrose_state::{Candidate, Rollout, ServiceRollouts, StateDir, Version};
use windrose_steer::{self as steer, BoundRule, Policies, StandIn, Substitute, Trial};

use crate::{Compilation, Compilations, ModuleCache};

/// How long a start or a change waits for cached code and for small modules.
const SHORT_WAIT: Duration = Duration::from_secs(3);
/// How long an upgrade waits for all modules. Other changes are held up meanwhile.
const UPGRADE_WAIT: Duration = Duration::from_secs(30);
/// A module that a service waits for is compiled again this long after the machine made it fail.
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// Why policies are bound. That decides how long to wait for a module, and which failures get a
/// stand-in instead of an error.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    /// There is no server, and only the outcome matters.
    Check,
    /// Nobody answers queries until the policies are bound.
    Start,
    Upgrade,
    /// The change lock is held, so the caller should have had its modules compiled.
    Change,
    /// A service that has a stand-in tries again.
    Resume,
}

impl Occasion {
    fn priority(self) -> Priority {
        if self == Self::Change { Priority::New } else { Priority::Accepted }
    }
}

/// Why a service cannot run a policy.
pub(crate) struct BindError {
    pub(crate) role: Role,
    pub(crate) is_candidate: bool,
    pub(crate) message: String,
    pub(crate) fix: String,
    /// The same version may work later.
    pub(crate) is_temporary: bool,
}

/// Why [`Binder::bind_one`] has no rule to give.
enum Unbound {
    Error(BindError),
    /// The service is to go on without the policy.
    NotReady {
        cause: String,
        is_temporary: bool,
    },
}

impl From<BindError> for Unbound {
    fn from(error: BindError) -> Self {
        Self::Error(error)
    }
}

impl BindError {
    fn new(service: &Service, role: Role, policy: &str, cause: impl Display, fix: &str) -> Self {
        let message = format!("{} cannot use {policy}: {cause}", service.name);
        Self { role, is_candidate: false, message, fix: fix.into(), is_temporary: false }
    }

    pub(crate) fn bad_module(
        service: &Service,
        role: Role,
        policy: &str,
        cause: impl Display,
    ) -> Self {
        Self::new(service, role, policy, cause, "name a module from `windrose policy build`")
    }

    pub(crate) fn rejected(service: &Service, role: Role, policy: &str, cause: &Rejection) -> Self {
        let fix = match cause {
            Rejection::Limit(_) => "make the module smaller or simpler",
            Rejection::NoRoom { .. } => {
                "use fewer modules, trials or threads, or raise vm.max_map_count and restart"
            }
            Rejection::Unavailable(_) => "try again",
            _ => return Self::bad_module(service, role, policy, cause),
        };
        Self { is_temporary: cause.is_temporary(), ..Self::new(service, role, policy, cause, fix) }
    }

    fn not_bundled(role: Role, PolicyRef { name, .. }: &PolicyRef) -> Self {
        let of_role = bundled::ALL.iter().filter(|policy| policy.role == role);
        let names: Vec<_> = of_role.map(|policy| policy.name).collect();
        let fix = match closest_match(name, &names) {
            Some(closest) => format!("did you mean \"{closest}\"?"),
            None => format!("name one of {}, or a .wasm file", names.join(", ")),
        };
        let message = format!("there is no bundled {role} policy named \"{name}\"");
        Self { role, is_candidate: false, message, fix, is_temporary: false }
    }
}

/// Binds the policies of one change, during which it reads and compiles each module once.
pub(crate) struct Binder<'a> {
    cache: &'a ModuleCache,
    state_dir: Option<&'a StateDir>,
    occasion: Occasion,
    /// The end of all waiting for modules. It is set at the first.
    deadline: Option<Instant>,
    modules: HashMap<Digest, Result<Arc<Compilation>, String>>,
    files: HashMap<PathBuf, Result<Arc<Compilation>, String>>,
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
    /// The stand-ins that the service has now.
    stand_ins: &'a [StandIn],
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        cache: &'a ModuleCache,
        state_dir: Option<&'a StateDir>,
        occasion: Occasion,
    ) -> Self {
        Self {
            cache,
            state_dir,
            occasion,
            deadline: None,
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

        let compilation =
            self.files.entry(resolve_path(&source.path, name)).or_insert_with_key(|path| {
                self.cache.compile_file(path, &source.files, self.occasion.priority())
            });
        match compilation {
            Ok(compilation) => Ok(Version { module: Some(compilation.digest), rule }),
            Err(cause) => Err(BindError::bad_module(service, role, name, cause)),
        }
    }

    /// Returns the compilations of the files that have been read.
    pub(crate) fn file_compilations(&self) -> Compilations {
        Compilations(self.files.values().flatten().cloned().collect())
    }

    /// Returns the compilations of all files and modules that have been asked for.
    pub(crate) fn compilations(&self) -> Compilations {
        let all = self.files.values().chain(self.modules.values());
        Compilations(all.flatten().cloned().collect())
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
        let before = running.map(steer::Service::policies);
        let mut stand_ins = Vec::new();
        let mut bind_role = |role| {
            let request = Request {
                service,
                role,
                version: live(role),
                live_ttl: &live(Role::Ttl).rule,
                stand_ins: before.as_ref().map_or(&[], |before| &before.stand_ins),
            };
            let old_live = before.as_ref().map(|policies| policies.live(role));
            let configured = &configured[role as usize];
            let live = self.bind_live(request, configured, old_live, &mut stand_ins)?;

            let candidate = rollout(role).and_then(|rollout| rollout.candidate.as_ref());
            let Some(candidate) = candidate else { return Ok((live, None)) };
            let request = Request { version: &candidate.version, ..request };
            match self.bind_trial(request, &live, candidate, running) {
                Ok(trial) => Ok((live, Some(trial))),
                Err(Unbound::Error(error)) => Err(BindError { is_candidate: true, ..error }),
                Err(Unbound::NotReady { cause, is_temporary }) => {
                    stand_ins.push(request.stand_in(cause, is_temporary, Substitute::NoTrial));
                    Ok((live, None))
                }
            }
        };

        let (select, select_trial) = bind_role(Role::Select)?;
        let (ttl, ttl_trial) = bind_role(Role::Ttl)?;
        // An empty `Arc` allocates nothing only if it is the default.
        let stand_ins = if stand_ins.is_empty() { Arc::default() } else { stand_ins.into() };
        Ok(Policies { live: [select, ttl], trials: [select_trial, ttl_trial], stand_ins })
    }

    /// Binds a role's live version. If that is not ready, its place is taken by the policy that is
    /// running, or else by the `configured` version, or else by the fallback.
    fn bind_live(
        &mut self,
        request: Request,
        configured: &Version,
        running: Option<&BoundRule>,
        stand_ins: &mut Vec<StandIn>,
    ) -> Result<BoundRule, BindError> {
        let (cause, is_temporary) = match self.bind_one(request, running, running) {
            Ok(rule) => return Ok(rule),
            Err(Unbound::Error(error)) => return Err(error),
            Err(Unbound::NotReady { cause, is_temporary }) => (cause, is_temporary),
        };

        let running_policy = running.and_then(BoundRule::binding).map(|binding| {
            (BoundRule::Policy(Arc::clone(binding)), Substitute::Rule(binding.name().into()))
        });
        let (rule, substitute) = running_policy
            .or_else(|| {
                let rule = self.bind_one(Request { version: configured, ..request }, None, None);
                Some((rule.ok()?, Substitute::Rule(configured.rule.to_string())))
            })
            .unwrap_or_else(|| (fallback(&request.version.rule), Substitute::Fallback));
        stand_ins.push(request.stand_in(cause, is_temporary, substitute));
        Ok(rule)
    }

    fn bind_trial(
        &mut self,
        request: Request,
        live: &BoundRule,
        Candidate { terms, .. }: &Candidate,
        running: Option<&steer::Service>,
    ) -> Result<Arc<Trial>, Unbound> {
        let Request { service, role, .. } = request;
        let before = running.map(steer::Service::policies);
        let old_live = before.as_ref().map(|policies| policies.live(role));

        // New terms begin a new count of faults. A candidate inherits state only from the candidate
        // before it, because asking the live policy for its state could make that fail.
        let old_trial = before.as_ref().and_then(|policies| policies.trial(role));
        let same_terms = old_trial.filter(|trial| trial.options == *terms);
        let reusable = same_terms.map(|trial| &trial.candidate);
        let candidate = self.bind_one(request, reusable, old_trial.map(|old| &old.candidate))?;

        // A candidate may be the live module with other parameters, and must not be able to poison
        // the instances that serve.
        if let Some(binding) = candidate.binding() {
            binding
                .isolate(self.occasion.priority())
                .map_err(|cause| self.unbound(request, &cause))?;
        }

        let is_unchanged = old_live == Some(live)
            && running.is_some_and(|running| running.config.has_same_endpoints(service));
        Ok(match same_terms.filter(|trial| is_unchanged && trial.candidate == candidate) {
            Some(trial) => Arc::clone(trial),
            None => {
                Arc::new(Trial::new(service, candidate, *terms, self.cache.runtime().workers()))
            }
        })
    }

    /// Returns `reusable` if that is what is asked for, and else a new binding that inherits the
    /// state of `predecessor`.
    fn bind_one(
        &mut self,
        request: Request,
        reusable: Option<&BoundRule>,
        predecessor: Option<&BoundRule>,
    ) -> Result<BoundRule, Unbound> {
        match self.try_bind_one(request, reusable, predecessor) {
            Err(Unbound::Error(error)) if self.occasion == Occasion::Resume => {
                Err(Unbound::NotReady { cause: error.message, is_temporary: false })
            }
            bound => bound,
        }
    }

    fn try_bind_one(
        &mut self,
        request: Request,
        reusable: Option<&BoundRule>,
        predecessor: Option<&BoundRule>,
    ) -> Result<BoundRule, Unbound> {
        let Request { service, role, version, live_ttl, .. } = request;
        let policy = match &version.rule {
            SteeringRule::Constant(ttl) => return Ok(BoundRule::Constant(*ttl)),
            SteeringRule::Policy(policy) => policy,
        };
        let name = &policy.name;
        let module = match (version.module, bundled::find(name)) {
            (Some(digest), _) => self.module(request, digest)?,
            (None, Some(bundled)) => self
                .cache
                .bundled(bundled)
                .map_err(|cause| BindError::rejected(service, role, name, &cause))?,
            (None, None) => return Err(BindError::not_bundled(role, policy).into()),
        };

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

    /// Returns a module, after waiting for it for as long as the occasion allows.
    fn module(&mut self, request: Request, digest: Digest) -> Result<Arc<Module>, Unbound> {
        let Request { service, role, version, .. } = request;
        let begin = || match self.cache.compilation(digest) {
            Some(compilation) => Ok(compilation),
            None => {
                let wasm = self.state_dir.ok_or("it is not stored")?.read_module(digest)?;
                Ok(self.cache.begin(&wasm, Priority::Accepted))
            }
        };
        let compilation = self.modules.entry(digest).or_insert_with(begin).clone();
        let compilation = compilation
            .map_err(|cause| BindError::bad_module(service, role, version.rule.name(), cause))?;

        let wait = if self.occasion == Occasion::Upgrade { UPGRADE_WAIT } else { SHORT_WAIT };
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + wait);
        match self.occasion {
            Occasion::Check => drop(compilation.wait()),
            Occasion::Change if request.has_stand_in() => {}
            Occasion::Start | Occasion::Change if is_small(&compilation.wasm) => {
                compilation.wait_until(deadline);
            }
            Occasion::Upgrade => compilation.wait_until(deadline),
            Occasion::Start | Occasion::Change => compilation.wait_for_cache(deadline),
            Occasion::Resume => self.cache.retry(&compilation, RETRY_AFTER, Priority::Accepted),
        }

        let cause = "it is being compiled";
        match compilation.outcome() {
            Some(outcome) => outcome.map_err(|cause| self.unbound(request, &cause)),
            None => Err(Unbound::NotReady { cause: cause.into(), is_temporary: true }),
        }
    }

    /// Decides whether a rejection is an error. A limit or the machine must not keep a server from
    /// starting, nor from changing a service that is doing without the policy already.
    fn unbound(&self, request: Request, cause: &Rejection) -> Unbound {
        let Request { service, role, version, .. } = request;
        let policy = version.rule.name();
        let is_tolerated = match self.occasion {
            Occasion::Check | Occasion::Upgrade => false,
            Occasion::Start => cause.is_temporary() || matches!(cause, Rejection::Limit(_)),
            Occasion::Change => request.has_stand_in(),
            Occasion::Resume => true,
        };
        if !is_tolerated {
            let mut error = BindError::rejected(service, role, policy, cause);
            // The old process is running the module, and can go on doing so.
            error.is_temporary |=
                self.occasion == Occasion::Upgrade && matches!(cause, Rejection::Limit(_));
            return error.into();
        }
        Unbound::NotReady { cause: cause.to_string(), is_temporary: cause.is_temporary() }
    }
}

impl Request<'_> {
    /// Returns whether the service is doing without this module already.
    fn has_stand_in(self) -> bool {
        let is_same =
            |known: &StandIn| (known.role, known.module) == (self.role, self.version.module);
        self.stand_ins.iter().any(is_same)
    }

    fn stand_in(self, cause: String, is_temporary: bool, substitute: Substitute) -> StandIn {
        let policy = self.version.rule.name().into();
        StandIn {
            role: self.role,
            policy,
            module: self.version.module,
            cause,
            is_temporary,
            substitute,
        }
    }
}

/// Returns the rule that decides as the server does after a fault of `rule`. In place of a selection
/// policy, a constant picks by weight.
fn fallback(rule: &SteeringRule) -> BoundRule {
    BoundRule::Constant(match rule {
        SteeringRule::Constant(ttl) => *ttl,
        SteeringRule::Policy(PolicyRef { min, max, .. }) => {
            DEFAULT_TTL.max(min.unwrap_or(0)).min(max.unwrap_or(u32::MAX))
        }
    })
}
