//! Compiles each module once, however many services use it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use windrose_policy::{Digest, Module, Rejection, Runtime, bundled};

pub(crate) struct Modules {
    pub(crate) runtime: Runtime,
    compiled: Mutex<HashMap<Digest, Arc<Module>>>,
    /// These stay compiled, so that going back to one is instant.
    bundled: Vec<Digest>,
}

impl Modules {
    pub(crate) fn new(cores: usize) -> std::io::Result<Self> {
        let bundled = bundled::ALL.iter().map(|policy| Digest::of(policy.wasm)).collect();
        Ok(Self { runtime: Runtime::new(cores)?, compiled: Mutex::default(), bundled })
    }

    /// Blocks while it compiles.
    pub(crate) fn get(&self, wasm: &[u8]) -> Result<Arc<Module>, Rejection> {
        let digest = Digest::of(wasm);
        if let Some(module) = self.lock().get(&digest) {
            return Ok(Arc::clone(module));
        }
        let module = self.runtime.compile(wasm)?;
        self.lock().insert(digest, Arc::clone(&module));
        Ok(module)
    }

    /// Frees the modules that nothing uses, and replaces the instances that cores have taken
    /// from the others.
    pub(crate) fn tend(&self) {
        let mut compiled = self.lock();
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

    fn lock(&self) -> MutexGuard<'_, HashMap<Digest, Arc<Module>>> {
        self.compiled.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
