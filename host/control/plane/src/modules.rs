//! Compiles each module once, however many services use it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use windrose_policy::{Binding, Digest, Module, Rejection, Role, Runtime, bundled};
use windrose_steer::{Decider, Policies};

use crate::control::lock;

/// How long cores have to pass a replaced policy's state on. The WIT promises this figure.
const HANDOVER: Duration = Duration::from_secs(600);

pub(crate) struct Modules {
    pub(crate) runtime: Runtime,
    compiled: Mutex<HashMap<Digest, Arc<Module>>>,
    /// These stay compiled, so that going back to one is instant.
    bundled: Vec<Digest>,
    /// The last binding that was replaced, by service, role and whether it was a candidate.
    predecessors: Mutex<HashMap<(String, Role, bool), Predecessor>>,
}

struct Predecessor {
    _binding: Arc<Binding>,
    since: Instant,
}

impl Modules {
    pub(crate) fn new(cores: usize) -> std::io::Result<Self> {
        let bundled = bundled::ALL.iter().map(|policy| Digest::of(policy.wasm)).collect();
        let (compiled, predecessors) = Default::default();
        Ok(Self { runtime: Runtime::new(cores)?, compiled, bundled, predecessors })
    }

    /// One that is compiled already.
    pub(crate) fn find(&self, digest: Digest) -> Option<Arc<Module>> {
        lock(&self.compiled).get(&digest).cloned()
    }

    /// Blocks while it compiles.
    pub(crate) fn get(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        if let Some(module) = self.find(Digest::of(wasm)) {
            return Ok(module);
        }
        let module = self.runtime.compile(wasm)?;
        lock(&self.compiled).insert(module.digest(), Arc::clone(&module));
        Ok(module)
    }

    /// Keeps the bindings that `after` replaces, and with them their state, until their heirs have
    /// had time to ask for that.
    pub(crate) fn keep_replaced(&self, before: &Policies, after: &Policies) {
        for role in Role::ALL {
            let candidate = |it: &Policies| it.trial(role).map(|trial| trial.candidate.clone());
            let live = |it: &Policies| Some(it.live(role).clone());
            for (is_candidate, [old, new]) in
                [(false, [before, after].map(live)), (true, [before, after].map(candidate))]
            {
                if let Some(binding) =
                    old.as_ref().filter(|_| new.is_some() && new != old).and_then(Decider::binding)
                {
                    let key = (binding.settings().service.clone(), role, is_candidate);
                    let predecessor =
                        Predecessor { _binding: Arc::clone(binding), since: Instant::now() };
                    lock(&self.predecessors).insert(key, predecessor);
                }
            }
        }
    }

    /// Frees the modules that nothing uses, and replaces the instances that cores have taken
    /// from the others.
    pub(crate) fn tend(&self) {
        let now = Instant::now();
        lock(&self.predecessors).retain(|_, it| now - it.since < HANDOVER);
        let mut compiled = lock(&self.compiled);
        compiled.retain(|digest, module| {
            Arc::strong_count(module) > 1 || self.bundled.contains(digest)
        });
        for module in compiled.values() {
            if let Err(cause) = module.restock() {
                tracing::debug!(
                    "cannot make an instance of module {:.12} yet: {cause}",
                    module.digest()
                );
            }
        }
    }
}
