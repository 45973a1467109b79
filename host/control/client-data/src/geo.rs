//! Reads the geolocation databases, and reads them again when their files change.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use windrose_clients::GeoDb;
use windrose_publisher::Publisher;
use windrose_source::read_bytes;
use windrose_state::ChangeLock;
use windrose_supervisor::{Heartbeat, blocking};

const MAX_FILE_BYTES: usize = 2 << 30;
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Why a database cannot be used.
pub struct GeoError {
    /// Its index among the files.
    pub index: usize,
    pub message: String,
}

/// Reads the databases, unless `running` was read from the same files as they are now.
pub fn load(files: &[PathBuf], running: Option<Arc<GeoDb>>) -> Result<Arc<GeoDb>, GeoError> {
    let mut geo = GeoDb::default();
    geo.fingerprint = stamp(files);
    if let Some(running) = running.filter(|running| running.fingerprint == geo.fingerprint) {
        return Ok(running);
    }

    for (index, path) in files.iter().enumerate() {
        let bytes = read_bytes(path, MAX_FILE_BYTES).map_err(|error| error.to_string());
        if let Err(cause) = bytes.and_then(|bytes| geo.add_database(&bytes)) {
            return Err(GeoError {
                index,
                message: format!("cannot use {}: {cause}", path.display()),
            });
        }
    }
    Ok(Arc::new(geo))
}

/// Reads the databases again whenever their files have changed.
pub struct GeoWatcher {
    pub publisher: Arc<Publisher>,
    pub change_lock: ChangeLock,
}

impl GeoWatcher {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut last_seen = 0;
        let mut last_refused = 0;
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            let Ok(deployment) = self.publisher.deployment() else { continue };
            let in_force = deployment.snapshot.client_db.geo.load().fingerprint;
            let current = blocking(move || stamp(&deployment.settings().geo_databases)).await;

            // A file that is being copied into place is left until it stops changing.
            let is_settled = std::mem::replace(&mut last_seen, current) == current;
            if is_settled
                && ![in_force, last_refused].contains(&current)
                && let Err(GeoError { message, .. }) = heartbeat.wait(self.reload()).await
            {
                tracing::error!(error = %message, "the last good geolocation databases keep serving");
                last_refused = current;
            }
        }
    }

    /// It holds the change lock, because a change that is being prepared keeps the databases that
    /// it found.
    async fn reload(&self) -> Result<(), GeoError> {
        let _guard = self.change_lock.acquire().await;
        let Ok(deployment) = self.publisher.deployment() else { return Ok(()) };
        let client_db = Arc::clone(&deployment.snapshot.client_db);
        let running = client_db.geo.load_full();

        let geo =
            blocking(move || load(&deployment.settings().geo_databases, Some(running))).await?;
        if !Arc::ptr_eq(&geo, &client_db.geo.load()) {
            self.publisher.retire(client_db.geo.swap(geo));
            tracing::info!("read the geolocation databases again");
        }
        Ok(())
    }
}

/// Returns a hash that changes when any of the files does.
fn stamp(files: &[PathBuf]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for path in files {
        let metadata = path.metadata().ok();
        let state = metadata.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
        (path, state).hash(&mut hasher);
    }
    hasher.finish()
}
