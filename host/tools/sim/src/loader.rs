//! Compiles, binds and validates a service's policies, as the server would.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_model::{self as model, Endpoint, SteeringRule, parse_name};
use windrose_policy::{Binding, Module, Role, Runtime, Validator, bundled, limits};
use windrose_source::{closest_match, read_bytes};
use windrose_steer::{BoundRule, Policies, policy_settings, validate_policy};

/// Loads the policies of a simulation, and compiles each module only once.
pub struct PolicyLoader<'a> {
    runtime: &'a Runtime,
    /// The file that policy paths are relative to.
    base: PathBuf,
    /// The modules, by the names that steering rules use for them.
    modules: HashMap<String, LoadedModule>,
}

#[derive(Clone)]
struct LoadedModule {
    /// The name to use in messages.
    display_name: String,
    module: Arc<Module>,
}

impl<'a> PolicyLoader<'a> {
    /// Creates a loader that resolves policy paths relative to the file `base`.
    pub fn new(runtime: &'a Runtime, base: &Path) -> Self {
        Self { runtime, base: base.into(), modules: HashMap::new() }
    }

    pub(crate) fn add(&mut self, name: &str, display_name: &str, module: Arc<Module>) {
        self.modules
            .insert(name.into(), LoadedModule { display_name: display_name.into(), module });
    }

    /// Binds both the select and the TTL rule of a service.
    pub(crate) fn bind_all(
        &mut self,
        service: &model::Service,
        workers: usize,
    ) -> Result<Policies, String> {
        let [select, ttl] = Role::ALL.map(|role| self.bind(service, role, workers));
        Ok(Policies::new([select?, ttl?]))
    }

    pub(crate) fn bind(
        &mut self,
        service: &model::Service,
        role: Role,
        workers: usize,
    ) -> Result<BoundRule, String> {
        let rules = &service.steering.rules;
        let policy = match &rules[role as usize] {
            SteeringRule::Constant(ttl) => return Ok(BoundRule::Constant(*ttl)),
            SteeringRule::Policy(policy) => policy,
        };

        if !self.modules.contains_key(&policy.name) {
            let module =
                self.compile(&policy.name).map_err(|error| unusable(&policy.name, error))?;
            self.add(&policy.name, &policy.name, module);
        }
        let LoadedModule { display_name: name, module } = self.modules[&policy.name].clone();
        // An earlier run may have taken one of the pooled instances.
        module.refill_spares().map_err(|error| unusable(&name, error))?;

        let settings = policy_settings(service, policy, &rules[Role::Ttl as usize], workers);
        let binding = Binding::new(module, role, name.clone(), settings, None)
            .map_err(|error| unusable(&name, error))?;
        validate_policy(&mut Validator::default(), service, &binding)
            .map_err(|error| unusable(&name, error))?;

        Ok(BoundRule::Policy(binding))
    }

    fn compile(&self, name: &str) -> Result<Arc<Module>, String> {
        let wasm = match bundled::find(name) {
            Some(policy) => policy.wasm.into(),
            None => self.read_module(name)?,
        };

        self.runtime.compile(&wasm).map_err(|error| error.to_string())
    }

    fn read_module(&self, name: &str) -> Result<Vec<u8>, String> {
        let path = windrose_config::resolve_path(&self.base, name);

        read_bytes(&path, limits::MAX_MODULE_BYTES).map_err(|error| {
            let suggestion = closest_match(name, bundled::ALL.iter().map(|policy| policy.name))
                .map(|similar| format!("; did you mean {similar}?"))
                .unwrap_or_default();
            format!("it is neither a bundled policy nor a readable file: {error}{suggestion}")
        })
    }
}

fn unusable(policy: &str, cause: impl Display) -> String {
    format!("{policy} cannot be used: {cause}")
}

/// Builds a service for a simulator. `customise` is called with each endpoint and its index.
pub(crate) fn synthetic_service(
    rules: &[SteeringRule; 2],
    endpoint_count: usize,
    customise: impl Fn(usize, &mut Endpoint),
) -> Result<Arc<model::Service>, String> {
    let endpoints = (0..endpoint_count).map(|index| {
        let [high, low] = ((index + 1) as u16).to_be_bytes();
        let mut endpoint = Endpoint::new(model::Address::Ip([198, 18, high, low].into()));
        customise(index, &mut endpoint);
        endpoint
    });

    let mut service = model::Service::new(parse_name("www.example.com")?, endpoints.collect());
    Arc::make_mut(&mut service.steering).rules = rules.clone();
    Ok(Arc::new(service))
}
