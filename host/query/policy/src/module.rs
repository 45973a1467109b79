//! A compiled policy, with spare instances for the workers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use wasmtime::component::InstancePre;

use crate::context::Context;
use crate::instance::Instance;
use crate::instance_pool::InstancePool;
use crate::slots::SlotAllocator;
use crate::{Digest, Rejection, Role, limits};

/// Returns a number that is unique within the process, and never 0.
pub(crate) fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A compiled policy, which any number of services can be bound to.
pub struct Module {
    /// The instances of all bindings that are not isolated.
    pub(crate) shared_pool: Arc<InstancePool>,
    /// The instances of the isolated bindings.
    isolated_pools: Mutex<Vec<Weak<InstancePool>>>,
    /// Allocates the numbers by which instances know the bindings' services.
    pub(crate) service_slots: SlotAllocator,
    /// Allocates the pools' indexes in the runners. All modules of a runtime share it.
    pool_slots: Arc<SlotAllocator>,
    workers: usize,
    wasm: Box<[u8]>,
    digest: Digest,
    linked: InstancePre<Context>,
    /// Whether the module implements each role.
    roles: [bool; 2],
    /// Whether the module can save and restore its state, for each role.
    pub(crate) is_stateful: [bool; 2],
}

impl Module {
    pub(crate) fn new(
        wasm: &[u8],
        linked: InstancePre<Context>,
        pool_slots: Arc<SlotAllocator>,
        workers: usize,
    ) -> Result<Self, Rejection> {
        let instance = Instance::new(&linked, 0)?;
        let module = Self {
            shared_pool: Arc::new(InstancePool::new(pool_slots.allocate(), workers)),
            isolated_pools: Mutex::default(),
            service_slots: SlotAllocator::default(),
            pool_slots,
            workers,
            wasm: wasm.into(),
            digest: Digest::of(wasm),
            linked,
            roles: Role::ALL.map(|role| instance.has_role(role)),
            is_stateful: Role::ALL.map(|role| instance.is_stateful(role)),
        };

        module.shared_pool.fill(&module)?;
        Ok(module)
    }

    /// Returns the file that the module was compiled from.
    pub fn wasm(&self) -> &[u8] {
        &self.wasm
    }

    /// Returns the hash of [`Self::wasm`].
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Returns whether the module exports the interface for `role`.
    pub fn has_role(&self, role: Role) -> bool {
        self.roles[role as usize]
    }

    /// Replaces the spare instances that workers have taken.
    pub fn refill_spares(&self) -> Result<(), Rejection> {
        self.shared_pool.refill(self)?;
        for pool in self.lock_isolated_pools().iter().filter_map(Weak::upgrade) {
            pool.refill(self)?;
        }
        Ok(())
    }

    /// Creates a pool for an isolated binding. At the limit, it returns the last pool instead.
    pub(crate) fn isolated_pool(&self) -> Result<Arc<InstancePool>, Rejection> {
        let mut pools = self.lock_isolated_pools();
        pools.retain(|pool| pool.strong_count() > 0);
        if let Some(last) = pools.get(limits::MAX_ISOLATED_POOLS - 1).and_then(Weak::upgrade) {
            return Ok(last);
        }

        let pool = Arc::new(InstancePool::new(self.pool_slots.allocate(), self.workers));
        pool.fill(self)?;
        pools.push(Arc::downgrade(&pool));
        Ok(pool)
    }

    pub(crate) fn instantiate(&self) -> Result<Box<Instance>, Rejection> {
        Instance::new(&self.linked, self.service_slots.capacity()).map(Box::new)
    }

    fn lock_isolated_pools(&self) -> MutexGuard<'_, Vec<Weak<InstancePool>>> {
        self.isolated_pools.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
