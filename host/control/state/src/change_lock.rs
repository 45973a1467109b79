//! Makes slow changes take turns.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

/// Held for the whole of a change to the model, the policies or the keys.
///
/// Health changes and drains never take it, because it can be held for as long as a compiler or a
/// disk takes.
#[derive(Clone, Default)]
pub struct ChangeLock(Arc<Mutex<()>>);

/// Proof that the caller holds the [`ChangeLock`].
pub struct ChangeGuard {
    _guard: OwnedMutexGuard<()>,
}

impl ChangeLock {
    /// Waits for the changes that came first.
    pub async fn acquire(&self) -> ChangeGuard {
        ChangeGuard { _guard: Arc::clone(&self.0).lock_owned().await }
    }
}
