//! Publishes to the streams, and subscribes to what is published.

use std::error::Error;
use std::fmt;

use anyhow::{Result, anyhow};
use async_nats::jetstream::context::{self, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, ErrorCode};
use futures_lite::StreamExt;
use serde::Serialize;
use tokio::time::timeout;

use crate::broker::{Broker, JETSTREAM_TIMEOUT};
use crate::envelope::{self, Delivery};
use crate::refusals::Operation;
use crate::streams::StreamKind;

/// The reason that a stream did not confirm a message.
#[derive(Debug)]
pub enum PublishError {
    /// Another node has written to the topic since the expected sequence number.
    Conflict,
    /// The message was sent but not confirmed, so it may still be stored.
    Unconfirmed(anyhow::Error),
    /// The message was not sent, or is too large to be stored.
    Unsent(anyhow::Error),
    /// The message was not stored, because JetStream has no room for it.
    Full(jetstream::Error),
}

impl fmt::Display for PublishError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conflict => f.write_str("another node made a change at the same time"),
            Self::Unconfirmed(cause) | Self::Unsent(cause) => write!(f, "{cause}"),
            Self::Full(cause) => {
                write!(f, "JetStream is full ({cause}); raise `max_file_store` on the NATS servers")
            }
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
        let stored = match timeout(JETSTREAM_TIMEOUT, publishing).await {
            Ok(Ok(ack)) => Ok(ack.sequence),
            Ok(Err(error)) => Err(classify(error)),
            Err(_) => Err(classify(PublishErrorKind::TimedOut.into())),
        };

        match &stored {
            Ok(_) => self.refusals.clear(stream, Operation::Publish),
            Err(full @ PublishError::Full(_)) => {
                self.refusals.record(stream, Operation::Publish, full.to_string());
            }
            Err(_) => {}
        }
        stored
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

/// Returns whether an error code says that a limit on storage has been reached.
pub(crate) fn is_lack_of_room(code: ErrorCode) -> bool {
    [
        ErrorCode::INSUFFICIENT_RESOURCES,
        ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
        ErrorCode::STORAGE_RESOURCES_EXCEEDED,
    ]
    .contains(&code)
}

pub(crate) fn classify(error: context::PublishError) -> PublishError {
    if let Some(reply) = error.source().and_then(|source| source.downcast_ref()) {
        return classify_reply(reply);
    }
    match error.kind() {
        PublishErrorKind::MaxPayloadExceeded => {
            PublishError::Unsent(anyhow!("the message is larger than NATS's `max_payload`"))
        }
        PublishErrorKind::TimedOut | PublishErrorKind::StreamNotFound => PublishError::Unconfirmed(
            anyhow!("JetStream is not confirming messages; most of its servers may be unreachable"),
        ),
        _ => PublishError::Unconfirmed(anyhow!("JetStream has not confirmed a message: {error}")),
    }
}

fn classify_reply(reply: &jetstream::Error) -> PublishError {
    let rejected = || anyhow!("JetStream rejected a message: {reply}");
    match reply.error_code() {
        // NATS 2.11 and later give the second while the other message is still being replicated.
        ErrorCode::STREAM_WRONG_LAST_SEQUENCE | ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT => {
            PublishError::Conflict
        }
        ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM => PublishError::Unsent(rejected()),
        code if is_lack_of_room(code) => PublishError::Full(reply.clone()),
        _ => PublishError::Unconfirmed(rejected()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Classifies a reply as the client library passes it on when it does not know the code.
    fn classified(code: u64) -> PublishError {
        let reply = serde_json::json!({ "code": 400, "err_code": code, "description": "text" });
        let reply: jetstream::Error = serde_json::from_value(reply).unwrap();
        classify(context::PublishError::with_source(PublishErrorKind::Other, reply))
    }

    #[test]
    fn both_codes_for_a_wrong_sequence_are_conflicts() {
        assert!(matches!(classified(10071), PublishError::Conflict));
        assert!(matches!(classified(10164), PublishError::Conflict));
    }

    #[test]
    fn only_a_known_refusal_is_taken_to_have_stored_nothing() {
        assert!(matches!(classified(10023), PublishError::Full(_)));
        assert!(matches!(classified(10002), PublishError::Full(_)));
        assert!(matches!(classified(10008), PublishError::Unconfirmed(_)));
    }
}
