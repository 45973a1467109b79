//! A policy's machine code, and what it costs to keep in memory.

use serde::{Deserialize, Serialize};
use wasmtime::component::{Component, InstancePre};

use crate::context::Context;
use crate::fault::printable;
use crate::instance::Instance;
use crate::{Rejection, Runtime, limits};

/// A policy that is compiled and linked, but has no instances yet.
pub struct Code {
    pub(crate) linked: InstancePre<Context>,
    /// The number of linear memories in one instance.
    pub(crate) memories: usize,
}

/// The memory that a module was measured to take, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Footprint {
    /// The file, its code and its data, of which there is one copy.
    pub shared: u64,
    /// One instance, once its start function has run.
    pub instance: u64,
}

impl Code {
    /// Creates an instance that can only be dropped, in order to measure it.
    pub fn instantiate(&self) -> Result<impl Sized + use<>, Rejection> {
        Instance::new(&self.linked, 0)
    }
}

impl Footprint {
    /// Returns how many pools of isolated instances fit in a module's memory, beside its shared
    /// pool and the instance that validates. A module needs one, for a trial or a fault.
    pub(crate) fn isolated_pools(self, workers: usize) -> Result<usize, Rejection> {
        let limit = limits::module_memory(workers);
        let pool = self.instance.saturating_mul(2 * workers as u64);
        let base = self.shared.saturating_add(self.instance).saturating_add(pool);

        let needed = base.saturating_add(pool);
        if needed > limit {
            return Err(Rejection::Limit(format!(
                "its code and its instances for {workers} threads would take {} MiB of memory, \
                 and the limit is {} MiB",
                needed.div_ceil(1 << 20),
                limit >> 20
            )));
        }
        Ok(((limit - base) / pool.max(1)).min(limits::MAX_ISOLATED_POOLS) as usize)
    }
}

impl Runtime {
    /// Checks that a module fits its limit on memory, which loading its code alone may exceed.
    pub fn admit(&self, footprint: Footprint) -> Result<(), Rejection> {
        footprint.isolated_pools(self.workers()).map(drop)
    }

    /// Loads machine code.
    ///
    /// # Safety
    ///
    /// `bytes` must be the unchanged result of [`Runtime::precompile`], because they are executed.
    #[allow(unsafe_code)]
    pub unsafe fn deserialize(&self, bytes: &[u8]) -> Result<Code, Rejection> {
        // SAFETY: the caller vouches for the bytes. Wasmtime checks that they suit this engine.
        let component = unsafe { Component::deserialize(self.linker.engine(), bytes) };
        self.link(&component.map_err(|error| {
            Rejection::Unavailable(format!("its code cannot be loaded: {error:#}"))
        })?)
    }

    pub(crate) fn link(&self, component: &Component) -> Result<Code, Rejection> {
        let linked = self.linker.instantiate_pre(component).map_err(|error| {
            Rejection::Interface(format!(
                "{}; a policy has no WASI, so build it for wasm32-unknown-unknown",
                printable(&format!("{error:#}"))
            ))
        })?;
        let required = component.resources_required();
        let memories = required.map_or(limits::MAX_CORE_ITEMS, |all| all.num_memories as usize);
        Ok(Code { linked, memories: memories.clamp(1, limits::MAX_CORE_ITEMS) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_with_large_instances_has_fewer_isolated_pools_or_is_refused() {
        let pools = |instance_mib: u64, workers| {
            Footprint { shared: 1 << 20, instance: instance_mib << 20 }.isolated_pools(workers).ok()
        };
        assert_eq!([pools(0, 2), pools(5, 2), pools(11, 2)], [Some(16), Some(3), Some(1)]);
        assert_eq!([pools(12, 2), pools(11, 3)], [None, None]);
    }
}
