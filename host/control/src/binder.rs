//! Turns the rules of a service into policies that have been tried and are ready to run.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_config::{PolicyChoice, Rule, Service};
use windrose_policy::{Audition, Binding, Digest, Module, Role, Settings, bundled, limits};
use windrose_source::{nearest, read_bytes};
use windrose_steer::{Policies, TtlRule};

use crate::modules::Modules;
use crate::saved::Saved;
use crate::state_dir::StateDir;

/// Why a service cannot have a policy.
pub(crate) struct Unfit {
    pub(crate) role: Role,
    pub(crate) message: String,
    pub(crate) fix: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    Bundled(String),
    File(PathBuf),
    Stored(Digest),
}

/// Serves one reload or one swap, during which it reads and compiles each module once.
pub(crate) struct Binder<'a> {
    modules: &'a Modules,
    config_path: &'a Path,
    store: Option<&'a StateDir>,
    found: HashMap<Source, Result<Arc<Module>, String>>,
    audition: Audition,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(
        modules: &'a Modules,
        config_path: &'a Path,
        store: Option<&'a StateDir>,
    ) -> Self {
        Self { modules, config_path, store, found: HashMap::new(), audition: Audition::default() }
    }

    /// Lets a module be used before it is stored.
    pub(crate) fn offer(&mut self, wasm: &[u8]) {
        let module = self.modules.get(wasm).map_err(|rejection| rejection.to_string());
        self.found.insert(Source::Stored(Digest::of(wasm)), module);
    }

    /// Keeps the module of a running policy, so that its file is not read again.
    pub(crate) fn keep(&mut self, binding: &Binding, saved: &Saved) {
        let loaded = saved.loaded(&binding.settings().service, binding.role());
        let source = self.source(binding.name(), loaded.and_then(|it| it.module));
        self.found.insert(source, Ok(Arc::clone(binding.module())));
    }

    /// Binds the policies in `saved`, and for other roles those of the file. One in `running`
    /// that would come out the same is kept, with its state.
    pub(crate) fn bind(
        &mut self,
        service: &Service,
        saved: &Saved,
        running: Option<&Policies>,
    ) -> Result<Policies, Unfit> {
        let name = service.name.to_string();
        let [select, ttl] = Role::ALL.map(|role| {
            match (saved.loaded(&name, role), &service.rules[role as usize]) {
                (Some(loaded), _) => Ok((&loaded.choice, loaded.module)),
                (None, Rule::Policy(choice)) => Ok((choice, None)),
                (None, Rule::Constant(ttl)) => Err(*ttl),
            }
        });
        let (min_ttl, max_ttl) = match ttl {
            Ok((choice, _)) => (choice.min, choice.max),
            Err(constant) => (Some(constant), Some(constant)),
        };
        let cores = self.modules.runtime.cores() as u32;
        let mut bind = |role, (choice, stored): (&PolicyChoice, _)| {
            let parameters = serde_json::Value::from(choice.parameters.clone()).to_string();
            let settings = Settings { service: name.clone(), parameters, min_ttl, max_ttl, cores };
            let running = running.and_then(|policies| policies.binding(role));
            self.bind_one(service, role, &choice.name, stored, settings, running)
        };
        let no_policy = |_| Unfit {
            role: Role::Select,
            message: "`select` is no policy".into(),
            fix: "name one".into(),
        };
        Ok(Policies {
            select: bind(Role::Select, select.map_err(no_policy)?)?,
            ttl: match ttl {
                Ok(policy) => TtlRule::Policy(bind(Role::Ttl, policy)?),
                Err(constant) => TtlRule::Constant(constant),
            },
        })
    }

    fn bind_one(
        &mut self,
        service: &Service,
        role: Role,
        name: &str,
        stored: Option<Digest>,
        settings: Settings,
        running: Option<&Arc<Binding>>,
    ) -> Result<Arc<Binding>, Unfit> {
        let source = self.source(name, stored);
        if matches!(source, Source::Bundled(_)) && bundled::find(name).is_none() {
            return Err(unknown(role, name));
        }
        let unfit = |cause: &dyn std::fmt::Display, fix: &str| Unfit {
            role,
            message: format!("{} cannot use {name}: {cause}", service.name),
            fix: fix.into(),
        };
        let module = self
            .module(source)
            .map_err(|cause| unfit(&cause, "name a module from `windrose policy build`"))?;
        let same = |it: &&Arc<Binding>| {
            Arc::ptr_eq(it.module(), &module) && it.name() == name && *it.settings() == settings
        };
        if let Some(binding) = running.filter(same) {
            return Ok(Arc::clone(binding));
        }
        let binding =
            Binding::new(module, role, name.into(), settings).map_err(|cause| match role {
                Role::Select => unfit(&cause, "use it as `ttl`, or load it with --ttl"),
                Role::Ttl => unfit(&cause, "use it as `select`, or load it without --ttl"),
            })?;
        windrose_steer::audition(&mut self.audition, service, &binding)
            .map_err(|cause| unfit(&cause, "correct the policy or its parameters"))?;
        Ok(binding)
    }

    fn source(&self, name: &str, stored: Option<Digest>) -> Source {
        match stored {
            Some(digest) => Source::Stored(digest),
            None if PolicyChoice::is_path(name) => {
                Source::File(windrose_config::resolve(self.config_path, name))
            }
            None => Source::Bundled(name.into()),
        }
    }

    fn module(&mut self, source: Source) -> Result<Arc<Module>, String> {
        let (modules, store) = (self.modules, self.store);
        let compile = |source: &Source| {
            let wasm = match source {
                Source::Bundled(name) => {
                    bundled::find(name).ok_or("it is not bundled")?.wasm.into()
                }
                Source::Stored(digest) => store.ok_or("it is not stored")?.read_module(*digest)?,
                Source::File(path) => read_bytes(path, limits::MODULE_BYTES)
                    .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
            };
            modules.get(&wasm).map_err(|rejection| rejection.to_string())
        };
        self.found.entry(source).or_insert_with_key(compile).clone()
    }
}

fn unknown(role: Role, name: &str) -> Unfit {
    let names = || bundled::ALL.iter().filter(|it| it.role == role).map(|it| it.name);
    let fix = match nearest(name, names()) {
        Some(near) => format!("did you mean \"{near}\"?"),
        None => format!("name one of {}, or a .wasm file", names().collect::<Vec<_>>().join(", ")),
    };
    Unfit { role, message: format!("there is no bundled {role} policy named \"{name}\""), fix }
}
