//! A compiled policy, with instances kept ready for the cores.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_queue::ArrayQueue;
use wasmtime::component::InstancePre;

use crate::context::Context;
use crate::instance::Instance;
use crate::slots::{Slot, Slots};
use crate::{Digest, Rejection, Role};

/// A number that is never given out twice, and is never 0.
pub(crate) fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub struct Module {
    pub(crate) id: u64,
    /// Where runners keep their instance of this module.
    pub(crate) slot: Slot,
    /// The service ids of its bindings.
    pub(crate) seats: Slots,
    /// One for each core, so that a core whose instance has trapped goes on serving the
    /// module's other services with its very next query.
    pub(crate) spares: ArrayQueue<Box<Instance>>,
    digest: Digest,
    linked: InstancePre<Context>,
    roles: [bool; 2],
}

impl Module {
    pub(crate) fn new(
        digest: Digest,
        linked: InstancePre<Context>,
        slot: Slot,
        cores: usize,
    ) -> Result<Self, Rejection> {
        let first = Instance::new(&linked, 0)?;
        let module = Self {
            id: unique_id(),
            slot,
            seats: Slots::default(),
            spares: ArrayQueue::new(2 * cores),
            digest,
            linked,
            roles: Role::ALL.map(|role| first.has(role)),
        };
        // Each core takes one at its first query, and the spares must be there after that too.
        module.stock(2 * cores)?;
        Ok(module)
    }

    /// The hash of the file that it was compiled from.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn has(&self, role: Role) -> bool {
        self.roles[role as usize]
    }

    /// Replaces the spare instances that cores have taken.
    pub fn restock(&self) -> Result<(), Rejection> {
        self.stock(self.spares.capacity() / 2)
    }

    fn stock(&self, count: usize) -> Result<(), Rejection> {
        while self.spares.len() < count {
            drop(self.spares.push(self.instantiate()?));
        }
        Ok(())
    }

    pub(crate) fn instantiate(&self) -> Result<Box<Instance>, Rejection> {
        Instance::new(&self.linked, self.seats.bound()).map(Box::new)
    }
}
