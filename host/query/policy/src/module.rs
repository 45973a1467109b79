//! A compiled policy, with spare instances for the workers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::capacity::Capacity;
use crate::instance::Instance;
use crate::instance_pool::InstancePool;
use crate::memory_demand::MemoryDemand;
use crate::slots::SlotAllocator;
use crate::{Code, Digest, Footprint, Priority, Rejection, Role, Runtime};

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
    max_isolated_pools: usize,
    /// Allocates the numbers by which instances know the bindings' services.
    pub(crate) service_slots: SlotAllocator,
    pub(crate) memory_demand: MemoryDemand,
    /// By how many bytes the memory of a new instance may grow.
    spare_memory: usize,
    /// Allocates the pools' indexes in the runners. All modules of a runtime share it.
    pool_slots: Arc<SlotAllocator>,
    capacity: Arc<Capacity>,
    workers: usize,
    wasm: Arc<[u8]>,
    digest: Digest,
    code: Code,
    /// Whether the module is part of the server.
    pub(crate) is_bundled: bool,
    /// Whether the module implements each role.
    roles: [bool; 2],
    /// Whether the module can save and restore its state, for each role.
    pub(crate) is_stateful: [bool; 2],
}

impl Module {
    pub(crate) fn new(
        runtime: &Runtime,
        wasm: Arc<[u8]>,
        code: Code,
        footprint: Footprint,
        priority: Priority,
    ) -> Result<Self, Rejection> {
        let workers = runtime.workers();
        let max_isolated_pools = footprint.isolated_pools(workers)?;
        // Besides the pool there is the code itself, and the instance that validates.
        let memories = (2 * workers + 1) * code.memories + 1;
        let reservation = runtime.capacity.reserve(memories, priority)?;
        let pool_slot = runtime.pool_slots.allocate();

        let instance = Instance::new(&code.linked, 0)?;
        let module = Self {
            shared_pool: Arc::new(InstancePool::new(pool_slot, workers, reservation)),
            isolated_pools: Mutex::default(),
            max_isolated_pools,
            service_slots: SlotAllocator::default(),
            memory_demand: MemoryDemand::default(),
            spare_memory: instance.spare_memory(),
            pool_slots: Arc::clone(&runtime.pool_slots),
            capacity: Arc::clone(&runtime.capacity),
            workers,
            digest: Digest::of(&wasm),
            wasm,
            code,
            is_bundled: priority == Priority::Bundled,
            roles: Role::ALL.map(|role| instance.has_role(role)),
            is_stateful: Role::ALL.map(|role| instance.is_stateful(role)),
        };
        drop(instance);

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
    pub(crate) fn isolated_pool(&self, priority: Priority) -> Result<Arc<InstancePool>, Rejection> {
        let mut pools = self.lock_isolated_pools();
        pools.retain(|pool| pool.strong_count() > 0);
        if let Some(last) = pools.get(self.max_isolated_pools - 1).and_then(Weak::upgrade) {
            return Ok(last);
        }

        let reservation = self.capacity.reserve(2 * self.workers * self.code.memories, priority)?;
        let pool =
            Arc::new(InstancePool::new(self.pool_slots.allocate(), self.workers, reservation));
        pool.fill(self)?;
        pools.push(Arc::downgrade(&pool));
        Ok(pool)
    }

    /// Returns whether one instance may be too small for all of the module's services.
    pub(crate) fn may_run_out_of_memory(&self) -> bool {
        // Each was measured in whole pages, and perhaps in an allocator that had some to spare.
        self.memory_demand.excess() > self.spare_memory as i64 / 2
    }

    pub(crate) fn instantiate(&self) -> Result<Box<Instance>, Rejection> {
        Instance::new(&self.code.linked, self.service_slots.capacity()).map(Box::new)
    }

    fn lock_isolated_pools(&self) -> MutexGuard<'_, Vec<Weak<InstancePool>>> {
        self.isolated_pools.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
