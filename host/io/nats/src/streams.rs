//! The fleet's streams. The first node creates them. An existing stream is never modified, so
//! operators can change its limits and placement.

use std::time::Duration;

use anyhow::{Result, anyhow};
use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::stream as jetstream;

use crate::broker::Broker;

const UNLIMITED: i64 = -1;
const DAY: Duration = Duration::from_secs(86_400);

/// One of the fleet's streams. It displays as its token in subjects and stream names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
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

        // An age of zero means no limit.
        let (max_messages_per_subject, max_age, max_bytes) = match kind {
            StreamKind::State => (1, Duration::ZERO, UNLIMITED),
            StreamKind::Recent => (UNLIMITED, Duration::from_secs(15), 64 << 20),
            StreamKind::Clients => (UNLIMITED, DAY, 256 << 20),
            StreamKind::History => (UNLIMITED, 7 * DAY, 512 << 20),
        };
        let name = self.stream_name(kind);
        let config = jetstream::Config {
            name: name.clone(),
            subjects: vec![self.subject(kind, ">")],
            max_messages_per_subject,
            max_age,
            max_bytes,
            num_replicas: self.replicas(),
            ..jetstream::Config::default()
        };

        self.jetstream.get_or_create_stream(config).await.map_err(|error| match error.kind() {
            CreateStreamErrorKind::JetStreamUnavailable => {
                anyhow!("JetStream does not answer; start NATS with --jetstream")
            }
            _ => anyhow!("JetStream cannot open the stream {name}: {error}"),
        })
    }

    pub(crate) fn stream_name(&self, kind: StreamKind) -> String {
        format!("{}-{kind}", self.fleet)
    }

    /// Returns the configured number of replicas, or else 3 in a NATS cluster and 1 outside one.
    pub(crate) fn replicas(&self) -> usize {
        self.replicas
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
}
