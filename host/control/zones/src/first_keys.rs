//! Makes the first keys of zones that a server has started without.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use windrose_state::{ChangeGuard, Transaction};
use windrose_supervisor::{Heartbeat, blocking};

use crate::KeyStore;

const RETRY_INTERVAL: Duration = Duration::from_secs(2);

impl KeyStore {
    /// Gives each signed zone that has no key its first one. If that cannot be stored, the zone
    /// stays unsigned, which [`Self::unsigned_zones`] reports.
    pub async fn make_first_keys(self: &Arc<Self>, _guard: &ChangeGuard) -> Result<()> {
        let deployment = self.publisher.deployment()?;
        let store = Arc::clone(self);
        blocking(move || {
            let mut transaction = Transaction::default();
            let staged = store.stage(&deployment.model, &mut transaction)?;
            store.state_dir.commit(transaction)?;
            store.commit(staged);
            Ok(())
        })
        .await
    }

    /// Retries [`Self::make_first_keys`] until the disk takes them.
    pub async fn retry_first_keys(self: Arc<Self>, heartbeat: Heartbeat) {
        while !self.replication.provides_first_keys() && self.lacks_keys() {
            heartbeat.sleep(RETRY_INTERVAL).await;
            let guard = heartbeat.wait(self.change_lock.acquire()).await;
            let _ = self.make_first_keys(&guard).await;
        }
        // Later zones get their keys in the change that adds them.
        heartbeat.wait(std::future::pending()).await
    }

    fn lacks_keys(&self) -> bool {
        let deployment = self.publisher.deployment();
        deployment.is_ok_and(|found| !self.keys().zones_without_keys(&found.model).is_empty())
    }
}
