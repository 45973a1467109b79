//! Frees replaced values off the query path.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;
use windrose_answer::Snapshot;
use windrose_clients::{ClientDb, GeoDb};

use crate::heap;

/// Values that workers may still be reading. Holding them here means that no worker is ever the
/// last owner, and so none has to free one.
#[derive(Default)]
pub(crate) struct Retired(Mutex<Vec<Arc<dyn Any + Send + Sync>>>);

impl Retired {
    /// Adds a value. One that is added twice is never freed.
    pub(crate) fn add(&self, value: Arc<dyn Any + Send + Sync>) {
        self.0.lock().push(value);
    }

    /// Frees the values that have no other owner.
    pub(crate) fn free_unused(&self) {
        let unused: Vec<_> =
            self.0.lock().extract_if(.., |value| Arc::strong_count(value) == 1).collect();
        let has_large_value = unused
            .iter()
            .any(|value| value.is::<Snapshot>() || value.is::<ClientDb>() || value.is::<GeoDb>());
        drop(unused);
        if has_large_value {
            heap::trim();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_is_never_the_last_owner() {
        let retired = Retired::default();
        let in_worker = Arc::new(7);
        let observer = Arc::downgrade(&in_worker);
        retired.add(Arc::clone(&in_worker) as _);

        retired.free_unused();
        drop(in_worker);
        assert_eq!(observer.strong_count(), 1);

        retired.free_unused();
        assert_eq!(observer.strong_count(), 0);
    }
}
