//! Allocates small array indexes, and reuses each one after its owner is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crossbeam_queue::SegQueue;

#[derive(Default)]
pub(crate) struct SlotAllocator {
    issued: AtomicU32,
    free: Arc<SegQueue<u32>>,
}

/// An index that is reserved until this value is dropped.
pub(crate) struct Slot {
    pub(crate) index: u32,
    free: Arc<SegQueue<u32>>,
}

impl SlotAllocator {
    pub(crate) fn allocate(&self) -> Slot {
        let index = self.free.pop().unwrap_or_else(|| self.issued.fetch_add(1, Ordering::Relaxed));
        Slot { index, free: Arc::clone(&self.free) }
    }

    /// Returns the length of an array that every index allocated so far fits in.
    pub(crate) fn capacity(&self) -> usize {
        self.issued.load(Ordering::Relaxed) as usize
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.free.push(self.index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_is_reused_only_after_its_slot_is_dropped() {
        let slots = SlotAllocator::default();
        let first = slots.allocate();
        let second = slots.allocate();
        assert_eq!([first.index, second.index], [0, 1]);

        drop(first);
        assert_eq!(slots.allocate().index, 0);
        assert_eq!(slots.capacity(), 2);
    }
}
