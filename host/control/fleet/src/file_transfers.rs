//! Moves pushed files and their manifests to and from the brokers.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use windrose_api::{MAX_PUSHED_FILE_BYTES, Manifest};
use windrose_policy::Digest;
use windrose_supervisor::blocking;

use crate::blob_store::decode_manifest;
use crate::fleet::Fleet;
use crate::wire::{file_blob, manifests};

impl Fleet {
    /// Copies to the brokers those files of a version that they lack, and adds them to `uploaded`.
    pub(crate) async fn upload_files(
        &self,
        manifest: Digest,
        uploaded: &mut Vec<Digest>,
    ) -> Result<()> {
        let digests = self.blobs.run(move |blobs| blobs.contents(&[manifest])).await;
        for digest in digests {
            let read = self.blobs.run(move |blobs| blobs.read(digest));
            if self.broker.put_blob(&file_blob(digest), read).await? {
                uploaded.push(digest);
            }
        }
        Ok(())
    }

    /// Copies from the brokers those files of a version that this node lacks.
    pub(crate) async fn download_files(&self, manifest: Digest) -> Result<()> {
        self.download_file(manifest).await?;
        let manifest = self.blobs.run(move |blobs| blobs.manifest(manifest)).await?;
        for digest in manifest.files.into_values() {
            self.download_file(digest).await?;
        }
        Ok(())
    }

    async fn download_file(&self, digest: Digest) -> Result<()> {
        if self.blobs.run(move |blobs| blobs.contains(digest)).await {
            return Ok(());
        }

        let bytes = self.fetch_file(digest).await?;
        self.blobs.run(move |blobs| blobs.put(&bytes)).await.map(drop)
    }

    /// Reads a manifest from this node's copy, or else from the brokers. It writes nothing.
    pub(crate) async fn fetch_manifest(&self, digest: Digest) -> Result<Manifest> {
        match self.blobs.run(move |blobs| blobs.manifest(digest)).await {
            Ok(manifest) => Ok(manifest),
            Err(_) => decode_manifest(&self.fetch_file(digest).await?),
        }
    }

    async fn fetch_file(&self, digest: Digest) -> Result<Vec<u8>> {
        let bytes = self.broker.get_blob(&file_blob(digest), MAX_PUSHED_FILE_BYTES).await?;
        let (is_intact, bytes) = blocking(move || (Digest::of(&bytes) == digest, bytes)).await;
        if !is_intact {
            // A node that has it can then store an intact one.
            self.broker.remove_blob(&file_blob(digest)).await;
        }
        ensure!(is_intact, "file {digest:.12} in JetStream does not have that hash; push again");
        Ok(bytes)
    }

    /// Removes from the brokers what a refused change has added. If another change has come to need
    /// any of it, a node that has it stores it again.
    pub(crate) async fn remove_uploads(&self, uploaded: Vec<Digest>) {
        for digest in uploaded {
            self.broker.remove_blob(&file_blob(digest)).await;
        }
    }

    /// Removes from the brokers those of these files that no version in the list has.
    pub(crate) async fn remove_unused_files(&self, mut files: HashSet<Digest>) {
        let kept = manifests(&self.ledger.entries().pushes.value.list);
        for digest in kept {
            if files.is_empty() {
                return;
            }
            // Without this manifest, a file that is still needed could look unused.
            let Ok(manifest) = self.fetch_manifest(digest).await else { return };
            for used in manifest.files.values().chain([&digest]) {
                files.remove(used);
            }
        }
        for digest in files {
            self.broker.remove_blob(&file_blob(digest)).await;
        }
    }
}
