//! Modules and files, in JetStream's object store.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use async_nats::jetstream::object_store::ObjectStore;
use async_nats::jetstream::{self, object_store};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::Broker;

/// A transfer has this long, and a second more for each of so many bytes.
const PATIENCE: Duration = Duration::from_secs(5);
const SLOWEST_BYTES: usize = 256 << 10;
/// A reader may be placed on a server that has just gone.
const ATTEMPTS: usize = 3;

impl Broker {
    /// Does nothing if there is one of that name, which is to say what it holds.
    pub async fn put(
        &self,
        name: &str,
        bytes: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<()> {
        let attempt = async {
            let store = self.store().await?;
            if !store.info(name).await.is_ok_and(|it| !it.deleted) {
                let bytes = bytes.await?;
                timeout(time_for(bytes.len()), store.put(name, &mut &bytes[..])).await??;
            }
            anyhow::Ok(())
        };
        attempt.await.map_err(|cause| anyhow!("cannot store {name} in JetStream: {cause}"))
    }

    pub async fn get(&self, name: &str, limit: usize) -> Result<Vec<u8>> {
        let mut fetched = self.get_once(name, limit).await;
        for _ in 1..ATTEMPTS {
            if fetched.is_err() {
                fetched = self.get_once(name, limit).await;
            }
        }
        fetched.map_err(|cause| anyhow!("cannot fetch {name} from JetStream: {cause}"))
    }

    async fn get_once(&self, name: &str, limit: usize) -> Result<Vec<u8>> {
        let object = self.store().await?.get(name).await?;
        let (size, mut bytes) = (object.info.size, Vec::new());
        ensure!(size <= limit, "it is larger than {} MiB", limit >> 20);
        timeout(time_for(size), object.take(size as u64).read_to_end(&mut bytes)).await??;
        Ok(bytes)
    }

    /// One that stays behind costs only its space.
    pub async fn remove(&self, name: &str) {
        if let Ok(store) = self.store().await {
            drop(store.delete(name).await);
        }
    }

    async fn store(&self) -> Result<ObjectStore> {
        self.check_connection()?;
        let mut context = jetstream::new(self.client.clone());
        context.set_timeout(PATIENCE);
        if let Ok(store) = context.get_object_store(&self.fleet).await {
            return Ok(store);
        }
        let config = object_store::Config {
            bucket: self.fleet.clone(),
            num_replicas: self.replicas(),
            ..Default::default()
        };
        Ok(context.create_object_store(config).await?)
    }
}

fn time_for(bytes: usize) -> Duration {
    PATIENCE + Duration::from_secs((bytes / SLOWEST_BYTES) as u64)
}
