//! Paces the saving of large tables.

use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_supervisor::{Heartbeat, blocking};

/// A crash loses what has changed since the last save.
const INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// The interval grows until saving takes at most one part in this many of the time.
const TIME_SHARE: u32 = 100;

/// Calls `save` on the blocking pool at intervals, for ever.
pub async fn save_periodically<T: Send + Sync + 'static>(
    owner: Arc<T>,
    heartbeat: Heartbeat,
    save: fn(&T) -> anyhow::Result<()>,
) {
    let mut interval = INTERVAL;
    loop {
        heartbeat.sleep(interval).await;
        let started = Instant::now();
        let owner = Arc::clone(&owner);
        interval = match blocking(move || save(&owner)).await {
            Ok(()) => INTERVAL,
            Err(error) => {
                tracing::error!(error = format!("{error:#}"), "cannot save a table");
                RETRY_INTERVAL
            }
        };
        interval = interval.max(TIME_SHARE * started.elapsed());
    }
}
