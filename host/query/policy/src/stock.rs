//! The instances that some bindings share: one in each core's runner, and spares.

use crossbeam_queue::ArrayQueue;

use crate::instance::Instance;
use crate::module::unique_id;
use crate::slots::Slot;
use crate::{Module, Rejection};

pub(crate) struct Stock {
    pub(crate) id: u64,
    /// Where runners keep their instance.
    pub(crate) slot: Slot,
    /// One for each core, so that a core whose instance has trapped goes on serving the other
    /// bindings with its very next query.
    pub(crate) spares: ArrayQueue<Box<Instance>>,
}

impl Stock {
    pub(crate) fn new(slot: Slot, cores: usize) -> Self {
        Self { id: unique_id(), slot, spares: ArrayQueue::new(2 * cores) }
    }

    /// Each core takes one at its first query, and the spares must be there after that too.
    pub(crate) fn fill(&self, module: &Module) -> Result<(), Rejection> {
        self.fill_to(self.spares.capacity(), module)
    }

    /// Replaces the spares that cores have taken.
    pub(crate) fn refill(&self, module: &Module) -> Result<(), Rejection> {
        self.fill_to(self.spares.capacity() / 2, module)
    }

    fn fill_to(&self, count: usize, module: &Module) -> Result<(), Rejection> {
        while self.spares.len() < count {
            drop(self.spares.push(module.instantiate()?));
        }
        Ok(())
    }
}
