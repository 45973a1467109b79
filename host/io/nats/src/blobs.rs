//! Stores policy modules and files in JetStream's object store.

use anyhow::{Context, Result, anyhow, ensure};

use crate::broker::Broker;
use crate::bucket::{Bucket, StoredBlob};

impl Broker {
    /// Stores a blob, and returns whether it is new. The name must identify the content: if it
    /// exists, `bytes` is never awaited. An upload that fails is removed again.
    pub async fn put_blob(
        &self,
        name: &str,
        bytes: impl Future<Output = Result<Vec<u8>>>,
    ) -> Result<bool> {
        let upload = async {
            let bucket = Bucket::open(self).await?;
            if bucket.find(name).await?.is_some() {
                return Ok(false);
            }

            bucket.put(name, bytes.await?.into()).await.map(|()| true)
        };
        upload.await.map_err(|error| anyhow!("cannot store {name:.17} in JetStream: {error}"))
    }

    /// Fetches a blob of at most `max_bytes`. The caller verifies its content.
    pub async fn get_blob(&self, name: &str, max_bytes: usize) -> Result<Vec<u8>> {
        let download = async {
            let bucket = Bucket::open(self).await?;
            let metadata = bucket.find(name).await?.context("it is not there")?;
            ensure!(metadata.size <= max_bytes, "it is larger than {} MiB", max_bytes >> 20);
            bucket.download(&metadata).await
        };
        download.await.map_err(|error| anyhow!("cannot fetch {name:.17} from JetStream: {error}"))
    }

    /// Deletes a blob. Failures are ignored, since [`Self::list_blobs`] finds what is left.
    pub async fn remove_blob(&self, name: &str) {
        if let Ok(bucket) = Bucket::open(self).await
            && let Ok(Some(metadata)) = bucket.find(name).await
        {
            bucket.remove(&metadata.stored_blob()).await;
        }
    }

    /// Lists the blobs, and the uploads that are under way or were interrupted.
    pub async fn list_blobs(&self) -> Result<Vec<StoredBlob>> {
        Bucket::open(self).await?.list().await
    }

    /// Deletes what [`Self::list_blobs`] has listed.
    pub async fn remove_listed_blobs(&self, blobs: &[StoredBlob]) -> Result<()> {
        let bucket = Bucket::open(self).await?;
        for blob in blobs {
            bucket.remove(blob).await;
        }
        Ok(())
    }
}
