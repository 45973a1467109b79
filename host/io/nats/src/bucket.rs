//! Writes, reads and removes the objects of JetStream's object store.
//!
//! The client library's own transfers flood the connection, and leave the chunks of a failed upload
//! where nothing finds them. So this writes and reads the same format itself: an object is a run of
//! chunks on `$O.BUCKET.C.ID`, followed by its metadata on `$O.BUCKET.M.NAME`.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{LastRawMessageErrorKind, Stream};
use async_nats::jetstream::{self, object_store};
use bytes::Bytes;
use data_encoding::BASE64URL;
use futures_lite::StreamExt;
use futures_util::future::join_all;
use ring::digest;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::sleep;

use crate::broker::Broker;
use crate::publish::classify;
use crate::window::Window;

const CHUNK_BYTES: usize = 32 << 10;
/// The timeout for each request of a transfer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A read or a purge is tried this often, because the stream may be electing a leader.
const ATTEMPTS: usize = 3;
const RETRY_DELAY: Duration = Duration::from_millis(500);
const CONCURRENT_DELETES: usize = 32;

/// Something that takes space in the object store: a blob, or the chunks of an unfinished upload.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct StoredBlob {
    /// None for chunks that belong to no blob.
    pub name: Option<String>,
    chunks_id: String,
}

/// An object's metadata, as every NATS client writes it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Metadata {
    name: String,
    bucket: String,
    #[serde(rename = "nuid")]
    chunks_id: String,
    pub size: usize,
    chunks: usize,
    digest: Option<String>,
    deleted: bool,
}

/// The fleet's object store.
pub(crate) struct Bucket<'a> {
    broker: &'a Broker,
    context: jetstream::Context,
    stream: Stream,
}

impl Metadata {
    pub fn stored_blob(&self) -> StoredBlob {
        StoredBlob { name: Some(self.name.clone()), chunks_id: self.chunks_id.clone() }
    }
}

impl<'a> Bucket<'a> {
    /// Creates the object store unless it exists.
    pub async fn open(broker: &'a Broker) -> Result<Self> {
        broker.check_connection()?;
        let mut context = jetstream::new(broker.client.clone());
        context.set_timeout(REQUEST_TIMEOUT);

        let name = format!("OBJ_{}", broker.fleet);
        let stream = match context.get_stream(&name).await {
            Ok(stream) => stream,
            Err(_) => {
                let config = object_store::Config {
                    bucket: broker.fleet.clone(),
                    num_replicas: broker.replicas(),
                    ..Default::default()
                };
                context.create_object_store(config).await?;
                context.get_stream(&name).await?
            }
        };
        Ok(Self { broker, context, stream })
    }

    fn chunk_subject(&self, chunks_id: &str) -> String {
        format!("$O.{}.C.{chunks_id}", self.broker.fleet)
    }

    fn metadata_subject(&self, name: &str) -> String {
        format!("$O.{}.M.{}", self.broker.fleet, BASE64URL.encode(name.as_bytes()))
    }

    async fn subjects(&self, filter: &str) -> Result<Vec<String>> {
        let counts = self.stream.info_with_subjects(filter).await?;
        Ok(counts.map(|count| count.map(|(subject, _)| subject)).try_collect().await?)
    }

    pub async fn find(&self, name: &str) -> Result<Option<Metadata>> {
        self.read_metadata(&self.metadata_subject(name)).await
    }

    /// Returns none if the object is missing or deleted, or its metadata is damaged.
    async fn read_metadata(&self, subject: &str) -> Result<Option<Metadata>> {
        let message = match self.stream.get_last_raw_message_by_subject(subject).await {
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
                return Ok(None);
            }
            message => message?,
        };

        // The id becomes part of a subject, where a wildcard would match other objects' chunks.
        let is_valid = |metadata: &Metadata| {
            let id = &metadata.chunks_id;
            !metadata.deleted
                && !id.is_empty()
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        Ok(serde_json::from_slice(&message.payload).ok().filter(is_valid))
    }

    pub async fn list(&self) -> Result<Vec<StoredBlob>> {
        // The chunks are listed first, so an upload that ends meanwhile is seen as a blob.
        let chunk_subjects = self.subjects(&self.chunk_subject(">")).await?;

        let mut blobs = Vec::new();
        for subject in self.subjects(&format!("$O.{}.M.>", self.broker.fleet)).await? {
            blobs.extend(self.read_metadata(&subject).await?.map(|found| found.stored_blob()));
        }

        let known: HashSet<_> = blobs.iter().map(|blob| blob.chunks_id.clone()).collect();
        let ids = chunk_subjects.iter().filter_map(|subject| subject.rsplit('.').next());
        let unfinished = ids.filter(|&id| !known.contains(id));
        blobs.extend(unfinished.map(|id| StoredBlob { name: None, chunks_id: id.into() }));
        Ok(blobs)
    }

    /// Stores an object, or else removes what has been stored of it.
    pub async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let chunks_id = format!("{:032x}", fastrand::u128(..));
        let uploaded = self.upload(name, &chunks_id, bytes).await;
        if uploaded.is_err() {
            self.remove(&StoredBlob { name: None, chunks_id }).await;
        }
        uploaded
    }

    async fn upload(&self, name: &str, chunks_id: &str, mut rest: Bytes) -> Result<()> {
        let subject = self.chunk_subject(chunks_id);
        let size = rest.len();
        let mut sha256 = digest::Context::new(&digest::SHA256);
        let mut window = Window::new();

        while !rest.is_empty() {
            let round = rest.split_to(rest.len().min(window.chunks() * CHUNK_BYTES));
            sha256.update(&round);
            let chunks = round.chunks(CHUNK_BYTES).map(|chunk| round.slice_ref(chunk));
            let messages = chunks.map(|chunk| PublishMessage::build().payload(chunk)).collect();

            let _turn = self.broker.transfer_turn.lock().await;
            let started = Instant::now();
            self.publish_all(&subject, messages).await?;
            window.record_round(started.elapsed());
        }

        let metadata = Metadata {
            name: name.into(),
            bucket: self.broker.fleet.clone(),
            chunks_id: chunks_id.into(),
            size,
            chunks: size.div_ceil(CHUNK_BYTES),
            digest: Some(format!("SHA-256={}", BASE64URL.encode(sha256.finish().as_ref()))),
            deleted: false,
        };
        let message = PublishMessage::build()
            .header("Nats-Rollup", "sub")
            .payload(serde_json::to_vec(&metadata)?.into());
        self.publish_all(&self.metadata_subject(name), vec![message]).await
    }

    /// Publishes messages in order. It waits for every reply even after a failure, so that none is
    /// stored behind the purge that follows.
    async fn publish_all(&self, subject: &str, messages: Vec<PublishMessage>) -> Result<()> {
        self.broker.check_connection()?;
        let mut acknowledgements = Vec::new();
        for message in messages {
            let sent = self.context.send_publish(subject.to_owned(), message).await;
            acknowledgements.push(async { sent?.await });
        }

        match join_all(acknowledgements).await.into_iter().find_map(Result::err) {
            Some(error) => bail!("{}", classify(error)),
            None => Ok(()),
        }
    }

    pub async fn download(&self, metadata: &Metadata) -> Result<Vec<u8>> {
        let subject = self.chunk_subject(&metadata.chunks_id);
        let mut bytes = Vec::new();
        let mut chunks_left = metadata.chunks;
        let mut next_sequence = 1;
        let mut window = Window::new();

        while chunks_left > 0 && bytes.len() <= metadata.size {
            let _turn = self.broker.transfer_turn.lock().await;
            let started = Instant::now();
            let count = window.chunks().min(chunks_left) as u64;
            let chunks = self.read_chunks(&subject, next_sequence..next_sequence + count).await?;
            window.record_round(started.elapsed());
            if chunks.is_empty() {
                break;
            }

            // Where other objects' chunks lie between ours, several requests find the same one.
            for chunk in chunks {
                if chunk.sequence >= next_sequence {
                    bytes.extend_from_slice(&chunk.payload);
                    next_sequence = chunk.sequence + 1;
                    chunks_left = chunks_left.saturating_sub(1);
                }
            }
        }

        if bytes.len() != metadata.size {
            // A node that has the content can then store it again.
            if self
                .find(&metadata.name)
                .await?
                .is_some_and(|now| now.chunks_id == metadata.chunks_id)
            {
                self.remove(&metadata.stored_blob()).await;
            }
            bail!("it is incomplete");
        }
        Ok(bytes)
    }

    /// Returns the first chunk at or after each of the first few of these sequence numbers, or
    /// nothing if no chunk is left.
    async fn read_chunks(&self, subject: &str, from: Range<u64>) -> Result<Vec<StreamMessage>> {
        self.broker.check_connection()?;
        let first = from.start;
        if self.stream.cached_info().config.allow_direct {
            let read = |sequence| self.stream.direct_get_next_for_subject(subject, Some(sequence));
            let replies = join_all(from.map(read)).await;
            let chunks: Vec<_> = replies.into_iter().map_while(Result::ok).collect();
            if !chunks.is_empty() {
                return Ok(chunks);
            }
        }

        // Any replica answers a direct read, and it may be lagging or gone. Only the leader can
        // tell that a chunk is missing.
        let mut attempts = 1;
        loop {
            match self.stream.get_first_raw_message_by_subject(subject, first).await {
                Ok(chunk) => return Ok(vec![chunk]),
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
                    return Ok(Vec::new());
                }
                Err(error) if attempts == ATTEMPTS => return Err(error.into()),
                Err(_) => attempts += 1,
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Purges an object. Unlike the usual deletion this stores no marker, so it works when JetStream
    /// is full.
    pub async fn remove(&self, blob: &StoredBlob) {
        if let Some(name) = &blob.name
            && !self.purge(&self.metadata_subject(name)).await
        {
            return;
        }
        self.purge(&self.chunk_subject(&blob.chunks_id)).await;
    }

    async fn purge(&self, subject: &str) -> bool {
        for _ in 0..ATTEMPTS {
            if self.broker.check_connection().is_err() {
                break;
            }
            // NATS 2.9 goes on counting what a purge by subject has removed, until it is restarted.
            let is_purge_counted = self.broker.client.is_server_compatible(2, 10, 0);
            if (is_purge_counted || self.delete_one_by_one(subject).await.is_ok())
                && self.stream.purge().filter(subject).await.is_ok()
            {
                return true;
            }
            sleep(RETRY_DELAY).await;
        }
        false
    }

    async fn delete_one_by_one(&self, subject: &str) -> Result<()> {
        let Some(first) = self.read_chunks(subject, 1..2).await?.pop() else { return Ok(()) };
        let last = self.stream.get_last_raw_message_by_subject(subject).await?;
        let counted = self.stream.info_with_subjects(subject).await?.try_next().await?;
        let count = counted.map_or(0, |(_, count)| count as u64);

        // Usually no other message lies between them, and the rest need not be read.
        let mut sequences = vec![first.sequence];
        if first.sequence + count == last.sequence + 1 {
            sequences.extend(first.sequence + 1..=last.sequence);
        } else {
            let mut next = first.sequence + 1;
            while let Some(chunk) = self.read_chunks(subject, next..next + 1).await?.pop() {
                sequences.push(chunk.sequence);
                next = chunk.sequence + 1;
            }
        }

        // A reply with an error means that another node has been quicker.
        let api = format!("STREAM.MSG.DELETE.{}", self.stream.cached_info().config.name);
        for batch in sequences.chunks(CONCURRENT_DELETES) {
            let mut requests = Vec::new();
            for &sequence in batch {
                let request = json!({ "seq": sequence, "no_erase": true });
                let api = api.clone();
                requests.push(async move {
                    self.context.request::<_, _, IgnoredAny>(api, &request).await
                });
            }
            let replies = join_all(requests).await;
            replies.into_iter().try_for_each(|reply| reply.map(drop))?;
        }
        Ok(())
    }
}
