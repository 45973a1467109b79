//! Stores policy modules and files in JetStream's object store.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use async_nats::jetstream::object_store::ObjectStore;
use async_nats::jetstream::{self, object_store};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::broker::Broker;

/// A transfer may take this long, plus the time that it needs at the minimum rate.
const BASE_TIMEOUT: Duration = Duration::from_secs(5);
const MIN_BYTES_PER_SECOND: usize = 256 << 10;
/// A download is retried, because its consumer may be placed on a server that has just failed.
const DOWNLOAD_ATTEMPTS: usize = 3;

impl Broker {
    /// Stores a blob. The name must identify the content: if it exists, `bytes` is never awaited.
    pub async fn put_blob(
        &self,
        name: &str,
        bytes: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<()> {
        let upload = async {
            let store = self.object_store().await?;
            let exists = store.info(name).await.is_ok_and(|info| !info.deleted);
            if !exists {
                let bytes = bytes.await?;
                timeout(transfer_timeout(bytes.len()), store.put(name, &mut &bytes[..])).await??;
            }
            anyhow::Ok(())
        };
        upload.await.map_err(|error| anyhow!("cannot store {name} in JetStream: {error}"))
    }

    /// Fetches a blob of at most `max_bytes`.
    pub async fn get_blob(&self, name: &str, max_bytes: usize) -> Result<Vec<u8>> {
        let mut result = self.download(name, max_bytes).await;
        for _ in 1..DOWNLOAD_ATTEMPTS {
            if result.is_err() {
                result = self.download(name, max_bytes).await;
            }
        }
        result.map_err(|error| anyhow!("cannot fetch {name} from JetStream: {error}"))
    }

    async fn download(&self, name: &str, max_bytes: usize) -> Result<Vec<u8>> {
        let object = self.object_store().await?.get(name).await?;
        let size = object.info.size;
        ensure!(size <= max_bytes, "it is larger than {} MiB", max_bytes >> 20);

        let mut bytes = Vec::new();
        timeout(transfer_timeout(size), object.take(size as u64).read_to_end(&mut bytes)).await??;
        Ok(bytes)
    }

    /// Deletes a blob. Failures are ignored, since a leftover blob only wastes space.
    pub async fn remove_blob(&self, name: &str) {
        if let Ok(store) = self.object_store().await {
            drop(store.delete(name).await);
        }
    }

    async fn object_store(&self) -> Result<ObjectStore> {
        self.check_connection()?;
        let mut context = jetstream::new(self.client.clone());
        context.set_timeout(BASE_TIMEOUT);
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

fn transfer_timeout(bytes: usize) -> Duration {
    BASE_TIMEOUT + Duration::from_secs((bytes / MIN_BYTES_PER_SECOND) as u64)
}
