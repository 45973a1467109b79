//! Shares the sockets among the checks.
//!
//! A dead endpoint holds a socket for its whole timeout. Thousands of them must delay neither the
//! failover of a live endpoint, nor the first result of a new one.

use futures_lite::FutureExt;
use tokio::sync::{AcquireError, Semaphore, SemaphorePermit};

/// One socket in this many is kept for first attempts.
const FIRST_ATTEMPT_SHARE: usize = 8;

/// Limits the attempts that are under way at once.
pub(crate) struct SocketPools {
    live: Semaphore,
    dead: Semaphore,
    first_attempts: Semaphore,
}

impl SocketPools {
    /// Divides `sockets`. Each pool gets at least one.
    pub(crate) fn new(sockets: usize) -> Self {
        let first_attempts = sockets.div_ceil(FIRST_ATTEMPT_SHARE);
        let half = ((sockets - first_attempts) / 2).max(1);
        Self {
            live: Semaphore::new(half),
            dead: Semaphore::new(half),
            first_attempts: Semaphore::new(first_attempts.max(1)),
        }
    }

    /// Waits for a socket for an endpoint that is expected to answer or not, if that is known.
    pub(crate) async fn acquire(
        &self,
        is_live: Option<bool>,
    ) -> Result<SemaphorePermit<'_>, AcquireError> {
        match is_live {
            Some(true) => self.live.acquire().await,
            Some(false) => self.dead.acquire().await,
            // Boxed, so that an idle probe stays small.
            None => Box::pin(self.dead.acquire().or(self.first_attempts.acquire())).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::poll_once;

    use super::*;

    #[tokio::test]
    async fn dead_endpoints_leave_sockets_for_live_and_new_ones() {
        let pools = SocketPools::new(16);
        let mut held = Vec::new();
        while let Some(permit) = poll_once(pools.acquire(Some(false))).await {
            held.push(permit);
        }

        assert_eq!(held.len(), 7);
        for is_live in [Some(true), None] {
            assert!(poll_once(pools.acquire(is_live)).await.is_some());
        }
    }
}
