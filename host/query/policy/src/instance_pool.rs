//! The instances that a group of bindings shares: one in each worker's runner, and spares.

use crossbeam_queue::ArrayQueue;

use crate::capacity::Reservation;
use crate::instance::Instance;
use crate::module::unique_id;
use crate::slots::Slot;
use crate::{Module, Rejection};

pub(crate) struct InstancePool {
    pub(crate) id: u64,
    /// The index at which each runner keeps its instance from this pool.
    pub(crate) slot: Slot,
    /// One spare per worker, so that a worker whose instance has trapped can serve the other
    /// bindings from its very next query.
    pub(crate) spares: ArrayQueue<Box<Instance>>,
    _reservation: Reservation,
}

impl InstancePool {
    pub(crate) fn new(slot: Slot, workers: usize, reservation: Reservation) -> Self {
        Self {
            id: unique_id(),
            slot,
            spares: ArrayQueue::new(2 * workers),
            _reservation: reservation,
        }
    }

    /// Creates two instances per worker: one for its first query, and one to remain as a spare.
    pub(crate) fn fill(&self, module: &Module) -> Result<(), Rejection> {
        self.fill_to(self.spares.capacity(), module)
    }

    /// Replaces the spares that workers have taken.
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
