//! The streams, which the first node makes. One that exists is left as it is, so operators can change
//! its limits and placement.

use std::time::Duration;

use anyhow::{Result, anyhow};
use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::stream;

use crate::{Bookmark, Broker};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// The last message on each topic, for ever.
    State,
    /// What is said again every few seconds.
    Recent,
    /// What is learnt about clients.
    Kept,
    /// Each node's figures and events, for those that collect them.
    History,
}

impl Stream {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Recent => "recent",
            Self::Kept => "kept",
            Self::History => "history",
        }
    }
}

impl Broker {
    pub async fn prepare(&self, which: Stream) -> Result<()> {
        self.open(which).await.map(drop)
    }

    pub async fn end_of(&self, which: Stream) -> Result<Bookmark> {
        self.open(which).await.map(|it| Bookmark::at_end(&it))
    }

    pub(crate) async fn open(&self, which: Stream) -> Result<stream::Stream> {
        self.check_connection()?;
        let (max_messages_per_subject, seconds, max_bytes) = match which {
            Stream::State => (1, 0, -1),
            Stream::Recent => (-1, 15, 64 << 20),
            Stream::Kept => (-1, 86_400, 256 << 20),
            Stream::History => (-1, 7 * 86_400, 512 << 20),
        };
        let name = self.stream_name(which);
        let config = stream::Config {
            name: name.clone(),
            subjects: vec![self.subject(which.word(), ">")],
            max_messages_per_subject,
            max_age: Duration::from_secs(seconds),
            max_bytes,
            num_replicas: self.replicas(),
            ..stream::Config::default()
        };
        let opened = self.jetstream.get_or_create_stream(config).await;
        opened.map_err(|cause| match cause.kind() {
            CreateStreamErrorKind::JetStreamUnavailable => {
                anyhow!("JetStream does not answer; start NATS with --jetstream")
            }
            _ => anyhow!("JetStream cannot open the stream {name}: {cause}"),
        })
    }

    pub(crate) fn stream_name(&self, which: Stream) -> String {
        format!("{}-{}", self.fleet, which.word())
    }

    pub(crate) fn replicas(&self) -> usize {
        self.replicas
            .unwrap_or_else(|| if self.client.server_info().cluster.is_some() { 3 } else { 1 })
    }
}
