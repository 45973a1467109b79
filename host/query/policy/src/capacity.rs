//! Counts the linear memories of all instances, so that a process does not run out of memory
//! mappings or address space.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::Rejection;

/// New modules may fill this percentage of the capacity.
const NEW_PERCENT: usize = 80;

/// How much of the capacity a module or a set of instances may use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// It is being added. It must leave room for a restart, a rollback and isolation after faults.
    New,
    /// It was accepted earlier.
    Accepted,
    /// It is part of the server. It is counted, but never refused.
    Bundled,
}

pub(crate) struct Capacity {
    pub(crate) limit: usize,
    used: Arc<AtomicUsize>,
}

/// A part of the capacity, which is given back when this is dropped.
pub(crate) struct Reservation {
    memories: usize,
    used: Arc<AtomicUsize>,
}

impl Capacity {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default() }
    }

    /// Returns how much is in use, as a share of what new modules may fill.
    pub(crate) fn used_share(&self) -> f64 {
        self.used.load(Relaxed) as f64 / self.limit_for(Priority::New).max(1) as f64
    }

    pub(crate) fn reserve(
        &self,
        memories: usize,
        priority: Priority,
    ) -> Result<Reservation, Rejection> {
        let limit = self.limit_for(priority);
        let add = |used: usize| used.checked_add(memories).filter(|&total| total <= limit);
        match self.used.fetch_update(Relaxed, Relaxed, add) {
            Ok(_) => Ok(Reservation { memories, used: Arc::clone(&self.used) }),
            Err(used) => Err(Rejection::NoRoom { needed: memories, used, limit }),
        }
    }

    fn limit_for(&self, priority: Priority) -> usize {
        match priority {
            Priority::New => self.limit.saturating_mul(NEW_PERCENT) / 100,
            Priority::Accepted => self.limit,
            Priority::Bundled => usize::MAX,
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.used.fetch_sub(self.memories, Relaxed);
    }
}
