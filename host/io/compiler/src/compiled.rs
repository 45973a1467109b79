//! Machine code that is known to come from the compiler.

use std::sync::Arc;

use windrose_policy::{Footprint, Module, Priority, Rejection, Runtime};

/// The most machine code and data that a module may compile to. Loading it takes twice that.
pub(crate) const MAX_CODE_BYTES: usize = 48 << 20;

/// A compiled policy. Only the compiler and the cache, which has verified its hash, make one.
pub struct Compiled {
    pub(crate) code: Vec<u8>,
    pub(crate) footprint: Footprint,
}

impl Compiled {
    pub fn footprint(&self) -> Footprint {
        self.footprint
    }

    /// Loads the code, and creates its instances. `wasm` is what it was compiled from.
    pub fn load(
        self,
        runtime: &Runtime,
        wasm: Arc<[u8]>,
        priority: Priority,
    ) -> Result<Arc<Module>, Rejection> {
        runtime.admit(self.footprint)?;
        // SAFETY: the bytes are what `Runtime::precompile` returned in our child.
        let code = unsafe { runtime.deserialize(&self.code) }?;
        drop(self.code);
        runtime.load(wasm, code, self.footprint, priority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_that_is_too_large_in_memory_is_refused_before_it_is_loaded() {
        // Loading this code would fail with another error.
        let compiled =
            Compiled { code: Vec::new(), footprint: Footprint { shared: 1 << 30, instance: 0 } };
        let outcome = compiled.load(&Runtime::new(1).unwrap(), Arc::default(), Priority::New);
        assert!(matches!(outcome, Err(Rejection::Limit(_))));
    }
}
