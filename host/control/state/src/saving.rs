//! Paces the saving of large tables.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use windrose_supervisor::{Heartbeat, blocking};

/// A crash loses what has changed since the last save.
const INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// The interval grows until saving takes at most one part in this many of the time.
const TIME_SHARE: u32 = 100;
/// A save during which the process was paused must not put off the next one for hours.
const MAX_INTERVAL: Duration = Duration::from_secs(300);

/// Calls `save` on the blocking pool at intervals, for ever.
pub async fn save_periodically<T: Send + Sync + 'static>(
    owner: Arc<T>,
    heartbeat: Heartbeat,
    save: fn(&T) -> anyhow::Result<()>,
) {
    let mut interval = INTERVAL;
    let mut has_failed = false;
    loop {
        heartbeat.sleep(interval).await;
        let started = Instant::now();
        let owner = Arc::clone(&owner);
        let result = blocking(move || save(&owner)).await;
        if let Some(error) = result.as_ref().err().filter(|_| !has_failed) {
            tracing::error!(error = format!("{error:#}"), "cannot save a table");
        }

        has_failed = result.is_err();
        interval = if has_failed { RETRY_INTERVAL } else { INTERVAL };
        interval = interval.max(TIME_SHARE * started.elapsed()).min(MAX_INTERVAL);
    }
}
