//! Owns the control plane's long-running tasks, and tracks the life cycle of the process.
//!
//! A task that panics, returns or stops making progress is logged, fails `/healthz`, and is
//! restarted. If a critical task cannot be kept running, the process ends.

#![forbid(unsafe_code)]

mod heartbeat;
mod lifecycle;
mod supervisor;
mod task;

use std::panic::AssertUnwindSafe;

use futures_lite::FutureExt;
pub use heartbeat::Heartbeat;
pub use lifecycle::Lifecycle;
pub use supervisor::{Supervisor, TaskStatus};

/// Runs slow work on the blocking pool, so that it does not hold up other tasks.
///
/// A panic in `work` continues in the caller, where the supervisor sees it.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if windrose_simulated::is_active() {
        tokio::task::yield_now().await;
        return work();
    }
    joined(tokio::task::spawn_blocking(work).await).await
}

/// Runs `work` as a task of its own, which finishes even if the caller is cancelled.
///
/// A panic in `work` continues in the caller.
pub async fn uncancellable<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    joined(tokio::spawn(work).await).await
}

/// Runs `work`, and turns a panic in it into its message. It is for a request that must get a reply.
pub async fn catch_panic<T>(work: impl Future<Output = T>) -> Result<T, String> {
    let result = AssertUnwindSafe(work).catch_unwind().await;
    result.map_err(|panic| {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| panic.downcast_ref::<&str>().copied());
        format!("it panicked: {}", message.unwrap_or("no message"))
    })
}

/// Takes the finished tasks out of `tasks`, and returns their results.
///
/// A panic in one of them continues in the caller.
pub fn reap<T: 'static>(tasks: &mut tokio::task::JoinSet<T>) -> Vec<T> {
    let mut results = Vec::new();
    while let Some(result) = tasks.try_join_next() {
        match result {
            Ok(value) => results.push(value),
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            Err(_cancelled) => {}
        }
    }
    results
}

async fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    match result {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_cancelled) => std::future::pending().await,
    }
}
