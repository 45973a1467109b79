//! Hands out small numbers that index arrays, and takes them back when their owner is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crossbeam_queue::SegQueue;

#[derive(Default)]
pub(crate) struct Slots {
    issued: AtomicU32,
    free: Arc<SegQueue<u32>>,
}

pub(crate) struct Slot {
    pub(crate) number: u32,
    free: Arc<SegQueue<u32>>,
}

impl Slots {
    pub(crate) fn take(&self) -> Slot {
        let number = self.free.pop().unwrap_or_else(|| self.issued.fetch_add(1, Ordering::Relaxed));
        Slot { number, free: Arc::clone(&self.free) }
    }

    /// One more than the highest number ever taken.
    pub(crate) fn bound(&self) -> usize {
        self.issued.load(Ordering::Relaxed) as usize
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.free.push(self.number);
    }
}
