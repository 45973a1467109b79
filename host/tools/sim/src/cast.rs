//! Makes a service's rules ready to run, as the server would.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use windrose_model::{self as model, Endpoint, SteeringRule, parse_name};
use windrose_policy::{Audition, Binding, Module, Role, Runtime, bundled, limits};
use windrose_source::{closest_match, read_bytes};
use windrose_steer::{Decider, Policies, audition, settings};

/// Compiles each module once.
pub struct Cast<'a> {
    runtime: &'a Runtime,
    /// The file that paths are relative to.
    base: PathBuf,
    /// By what rules call them, with the names that messages use.
    modules: HashMap<String, (String, Arc<Module>)>,
}

impl<'a> Cast<'a> {
    pub fn new(runtime: &'a Runtime, base: &Path) -> Self {
        Self { runtime, base: base.into(), modules: HashMap::new() }
    }

    pub(crate) fn add(&mut self, called: &str, name: &str, module: Arc<Module>) {
        self.modules.insert(called.into(), (name.into(), module));
    }

    pub(crate) fn bind_both(
        &mut self,
        service: &model::Service,
        cores: usize,
    ) -> Result<Policies, String> {
        let [select, ttl] = Role::ALL.map(|role| self.bind(service, role, cores));
        Ok(Policies { live: [select?, ttl?], trials: [None, None] })
    }

    pub(crate) fn bind(
        &mut self,
        service: &model::Service,
        role: Role,
        cores: usize,
    ) -> Result<Decider, String> {
        let choice = match &service.steering.rules[role as usize] {
            SteeringRule::Constant(ttl) => return Ok(Decider::Constant(*ttl)),
            SteeringRule::Policy(choice) => choice,
        };
        let unfit =
            |name: &str, cause: &dyn std::fmt::Display| format!("{name} cannot be used: {cause}");
        if !self.modules.contains_key(&choice.name) {
            let module = self.compile(&choice.name).map_err(|it| unfit(&choice.name, &it))?;
            self.add(&choice.name, &choice.name, module);
        }
        let (name, module) = self.modules[&choice.name].clone();
        // An earlier runner may have taken one of the spare instances.
        module.restock().map_err(|it| unfit(&name, &it))?;
        let settings =
            settings(service, choice, &service.steering.rules[Role::Ttl as usize], cores);
        let binding = Binding::new(module, role, name.clone(), settings, None)
            .map_err(|it| unfit(&name, &it))?;
        audition(&mut Audition::default(), service, &binding).map_err(|it| unfit(&name, &it))?;
        Ok(Decider::Policy(binding))
    }

    fn compile(&self, name: &str) -> Result<Arc<Module>, String> {
        let read = || {
            read_bytes(&windrose_config::resolve_path(&self.base, name), limits::MODULE_BYTES)
                .map_err(|error| {
                    let near = closest_match(name, bundled::ALL.iter().map(|it| it.name))
                        .map(|it| format!("; did you mean {it}?"));
                    format!("it is not bundled, nor a file: {error}{}", near.unwrap_or_default())
                })
        };
        let wasm = bundled::find(name).map_or_else(read, |it| Ok(it.wasm.into()))?;
        self.runtime.compile(&wasm).map_err(|it| it.to_string())
    }
}

/// A service of a simulator. `edit` is given each endpoint with its index.
pub(crate) fn made_up_service(
    rules: &[SteeringRule; 2],
    count: usize,
    edit: impl Fn(usize, &mut Endpoint),
) -> Result<Arc<model::Service>, String> {
    let endpoint = |index: usize| {
        let mut endpoint = Endpoint::new(model::Address::Ip(
            [198, 18, ((index + 1) >> 8) as u8, (index + 1) as u8].into(),
        ));
        edit(index, &mut endpoint);
        endpoint
    };
    let name = parse_name("www.example.com")?;
    let mut service = model::Service::new(name, (0..count).map(endpoint).collect());
    Arc::make_mut(&mut service.steering).rules = rules.clone();
    Ok(Arc::new(service))
}
