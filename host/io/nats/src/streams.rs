//! The fleet's streams. The first node creates them. An existing stream is modified only to give it
//! a size that has been configured, so operators can change its limits and placement.

use std::sync::PoisonError;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::stream as jetstream;
use serde_json::Value;

use crate::broker::Broker;
use crate::publish::is_lack_of_room;
use crate::refusals::Operation;

const UNLIMITED: i64 = -1;
const DAY: Duration = Duration::from_secs(86_400);
/// What the streams reserve together, unless `storage` is set.
const DEFAULT_STORAGE: u64 = 832 << 20;

/// How a node's streams are to be made.
#[derive(Clone, Copy)]
pub(crate) struct StreamOptions {
    pub replicas: Option<usize>,
    /// The bytes that they reserve together.
    pub storage: Option<u64>,
}

/// One of the fleet's streams. It displays as its token in subjects and stream names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum StreamKind {
    /// Holds the last message on each topic, without expiry.
    State,
    /// Holds messages that are repeated every few seconds.
    Recent,
    /// Holds what the nodes learn about clients.
    #[strum(serialize = "kept")]
    Clients,
    /// Holds each node's measurements and events, for the nodes that collect them.
    History,
}

impl StreamKind {
    /// Returns the stream's share of `storage` bytes.
    fn max_bytes(self, storage: u64) -> i64 {
        let thirteenths = match self {
            Self::State => return UNLIMITED,
            Self::Recent => 1,
            Self::Clients => 4,
            Self::History => 8,
        };
        (storage / 13 * thirteenths) as i64
    }

    /// Returns the streams that matter more, which get their room first when there is little.
    fn preceding(self) -> &'static [Self] {
        match self {
            Self::State | Self::Recent => &[],
            Self::Clients => &[Self::Recent],
            Self::History => &[Self::Recent, Self::Clients],
        }
    }
}

/// A position in a stream.
#[derive(Clone, Copy, Default)]
pub struct StreamPosition {
    /// The stream's creation time by the brokers' clocks, which changes if it is recreated.
    pub stream_id: i64,
    pub sequence: u64,
}

impl StreamPosition {
    pub(crate) fn at_end(stream: &jetstream::Stream) -> Self {
        let info = stream.cached_info();
        Self {
            stream_id: info.created.unix_timestamp_nanos() as i64,
            sequence: info.state.last_sequence,
        }
    }
}

impl Broker {
    /// Creates the stream unless it exists.
    pub async fn ensure_stream(&self, kind: StreamKind) -> Result<()> {
        self.open_stream(kind).await.map(drop)
    }

    /// Returns the position of the stream's last message.
    pub async fn last_position(&self, kind: StreamKind) -> Result<StreamPosition> {
        let stream = self.open_stream(kind).await?;
        Ok(StreamPosition::at_end(&stream))
    }

    pub(crate) async fn open_stream(&self, kind: StreamKind) -> Result<jetstream::Stream> {
        self.check_connection()?;
        if !kind.preceding().is_empty() {
            if let Ok(stream) = self.jetstream.get_stream(self.stream_name(kind)).await {
                return Ok(self.opened(kind, stream).await);
            }
            for &preceding in kind.preceding() {
                let _ = self.get_or_create(preceding).await;
            }
        }
        self.get_or_create(kind).await
    }

    async fn get_or_create(&self, kind: StreamKind) -> Result<jetstream::Stream> {
        // An age of zero means no limit.
        let (max_messages_per_subject, max_age) = match kind {
            StreamKind::State => (1, Duration::ZERO),
            StreamKind::Recent => (UNLIMITED, Duration::from_secs(15)),
            StreamKind::Clients => (UNLIMITED, DAY),
            StreamKind::History => (UNLIMITED, 7 * DAY),
        };
        let config = jetstream::Config {
            name: self.stream_name(kind),
            subjects: vec![self.subject(kind, ">")],
            max_messages_per_subject,
            max_age,
            max_bytes: kind.max_bytes(self.storage()),
            num_replicas: self.replicas(),
            ..jetstream::Config::default()
        };

        match self.jetstream.get_or_create_stream(config).await {
            Ok(stream) => Ok(self.opened(kind, stream).await),
            Err(error) => Err(self.failed_to_open(kind, &error)),
        }
    }

    /// Records that a stream exists, and gives it the configured size. That is done once, so that
    /// nodes with different settings do not take turns.
    async fn opened(&self, kind: StreamKind, stream: jetstream::Stream) -> jetstream::Stream {
        self.refusals.clear(kind, Operation::Open);
        let Some(storage) = self.streams.storage.filter(|_| kind != StreamKind::State) else {
            return stream;
        };

        let resized = || self.resized.lock().unwrap_or_else(PoisonError::into_inner);
        let max_bytes = kind.max_bytes(storage);
        if resized().contains(&kind) {
            return stream;
        }
        resized().push(kind);

        if stream.cached_info().config.max_bytes != max_bytes
            && let Err(error) = self.resize(kind, max_bytes).await
        {
            resized().retain(|&other| other != kind);
            let cause = format!("cannot resize the stream {}: {error}", self.stream_name(kind));
            self.refusals.record(kind, Operation::Resize, cause);
        } else {
            self.refusals.clear(kind, Operation::Resize);
        }
        stream
    }

    /// Changes one limit. It edits the JSON, to keep the settings that the client does not know.
    async fn resize(&self, kind: StreamKind, max_bytes: i64) -> Result<()> {
        let name = self.stream_name(kind);
        let mut info: Value = self.jetstream.request(format!("STREAM.INFO.{name}"), &()).await?;
        let config = info.get_mut("config").and_then(Value::as_object_mut);
        let config = config.context("JetStream does not describe it")?;
        config.insert("max_bytes".into(), max_bytes.into());

        let reply: Value = self.jetstream.request(format!("STREAM.UPDATE.{name}"), config).await?;
        match reply.pointer("/error/description").and_then(Value::as_str) {
            Some(description) => bail!("{description}"),
            None => Ok(()),
        }
    }

    /// Explains an error, and records it if JetStream works and has refused the stream.
    fn failed_to_open(&self, kind: StreamKind, error: &CreateStreamError) -> anyhow::Error {
        let failure = format!("JetStream cannot open the stream {}", self.stream_name(kind));
        match error.kind() {
            CreateStreamErrorKind::JetStreamUnavailable => {
                anyhow!("JetStream does not answer; start NATS with --jetstream")
            }
            CreateStreamErrorKind::JetStream(reply)
                if reply.error_code() != ErrorCode::CLUSTER_NOT_AVAILABLE =>
            {
                let mut cause = format!("{failure}: {reply}");
                // A cluster reports that no server has room as a failure of placement.
                if is_lack_of_room(reply.error_code()) || cause.contains("insufficient storage") {
                    cause += &format!(
                        "; the streams reserve {} MiB, so raise `max_file_store` on the NATS \
                         servers, or lower `storage` in [fleet]",
                        self.storage() >> 20
                    );
                }
                self.refusals.record(kind, Operation::Open, cause.clone());
                anyhow!(cause)
            }
            _ => anyhow!("{failure}: {error}"),
        }
    }

    fn storage(&self) -> u64 {
        self.streams.storage.unwrap_or(DEFAULT_STORAGE)
    }

    pub(crate) fn stream_name(&self, kind: StreamKind) -> String {
        format!("{}-{kind}", self.fleet)
    }

    /// Returns the configured number of replicas, or else 3 in a NATS cluster and 1 outside one.
    pub(crate) fn replicas(&self) -> usize {
        self.streams
            .replicas
            .unwrap_or_else(|| if self.client.server_info().cluster.is_some() { 3 } else { 1 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_keep_their_released_names() {
        let kinds =
            [StreamKind::State, StreamKind::Recent, StreamKind::Clients, StreamKind::History];
        assert_eq!(kinds.map(|kind| kind.to_string()), ["state", "recent", "kept", "history"]);
    }

    #[test]
    fn the_default_storage_gives_the_released_sizes() {
        let kinds = [StreamKind::Recent, StreamKind::Clients, StreamKind::History];
        assert_eq!(kinds.map(|kind| kind.max_bytes(DEFAULT_STORAGE) >> 20), [64, 256, 512]);
    }
}
