//! Publishes to the streams, and subscribes to what is published.

use std::fmt;

use anyhow::{Result, anyhow};
use async_nats::jetstream::context::{self, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use futures_lite::StreamExt;
use serde::Serialize;
use tokio::time::timeout;

use crate::broker::{Broker, JETSTREAM_TIMEOUT};
use crate::envelope::{self, Delivery};
use crate::streams::StreamKind;

/// The reason that a stream did not confirm a message.
#[derive(Debug)]
pub enum PublishError {
    /// Another node has written to the topic since the expected sequence number.
    Conflict,
    /// The message was sent but not confirmed, so it may still be stored.
    Unconfirmed(anyhow::Error),
    /// The message was not sent.
    Unsent(anyhow::Error),
}

impl fmt::Display for PublishError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conflict => f.write_str("another node made a change at the same time"),
            Self::Unconfirmed(cause) | Self::Unsent(cause) => write!(f, "{cause}"),
        }
    }
}

impl Broker {
    /// Publishes a message without waiting for the stream to confirm it.
    pub async fn publish(
        &self,
        stream: StreamKind,
        topic: &str,
        content: &impl Serialize,
    ) -> Result<()> {
        self.send(self.subject(stream, topic), envelope::encode(&self.node, content)?).await
    }

    /// Publishes a message, and returns its sequence number once a majority of the stream's
    /// replicas have it.
    ///
    /// With `expected_sequence`, the message is stored only if that is the sequence number of the
    /// topic's last message. 0 expects the topic to be empty.
    pub async fn publish_confirmed(
        &self,
        stream: StreamKind,
        topic: &str,
        content: &impl Serialize,
        expected_sequence: Option<u64>,
    ) -> Result<u64, PublishError> {
        self.check_connection().map_err(PublishError::Unsent)?;
        let payload = envelope::encode(&self.node, content).map_err(PublishError::Unsent)?;
        let mut message = PublishMessage::build().payload(payload.into());
        if let Some(sequence) = expected_sequence {
            message = message.expected_last_subject_sequence(sequence);
        }

        let subject = self.subject(stream, topic);
        let publishing = async { self.jetstream.send_publish(subject, message).await?.await };
        match timeout(JETSTREAM_TIMEOUT, publishing).await {
            Ok(Ok(ack)) => Ok(ack.sequence),
            Ok(Err(error)) => Err(classify(error)),
            Err(_) => Err(classify(PublishErrorKind::TimedOut.into())),
        }
    }

    /// Delivers messages as they are published, even while their stream has no leader. Some may be
    /// missed.
    pub async fn subscribe(
        &self,
        stream: StreamKind,
        filter: &str,
    ) -> Result<impl futures_lite::Stream<Item = Delivery> + use<>> {
        let messages = self.client.subscribe(self.subject(stream, filter)).await?;
        Ok(messages.map(|message| Delivery::new(&message.subject, message.payload)))
    }
}

fn classify(error: context::PublishError) -> PublishError {
    match error.kind() {
        PublishErrorKind::WrongLastSequence => PublishError::Conflict,
        PublishErrorKind::MaxPayloadExceeded => {
            PublishError::Unsent(anyhow!("the message is larger than NATS's `max_payload`"))
        }
        PublishErrorKind::TimedOut | PublishErrorKind::StreamNotFound => PublishError::Unconfirmed(
            anyhow!("JetStream is not confirming messages; most of its servers may be unreachable"),
        ),
        _ => PublishError::Unconfirmed(anyhow!("JetStream rejected a message: {error}")),
    }
}
