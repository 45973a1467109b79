//! The envelope of every message: MessagePack with a version, the sender and the content.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

/// Fields are encoded by name and unknown topics are ignored, so a release may add either. Raise
/// the version only for a change that an older release would misread, and only one release after
/// the first that can read it.
const VERSION: u32 = 1;
/// This exceeds the nesting of any policy's parameters. Each level uses stack.
const MAX_DEPTH: usize = 160;
/// Undecodable messages are logged at most this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Envelope<S, T> {
    version: u32,
    from: S,
    content: T,
}

/// A received message that has not been decoded yet.
pub struct Delivery {
    /// The subject, without the fleet's and the stream's names.
    pub topic: String,
    /// The sequence number in its stream, or 0 if it came directly from the sender.
    pub sequence: u64,
    /// The stream's creation time, as in a `StreamPosition`.
    pub stream_id: i64,
    /// How long the stream has held the message, by the brokers' clocks alone.
    pub age: Duration,
    payload: Bytes,
}

impl Delivery {
    pub(crate) fn new(subject: &str, payload: Bytes) -> Self {
        let topic = topic_of(subject).into();
        Self { topic, sequence: 0, stream_id: 0, age: Duration::ZERO, payload }
    }

    /// Returns the topic's token at `index`, or an empty string if there is none.
    pub fn topic_token(&self, index: usize) -> &str {
        self.topic.split('.').nth(index).unwrap_or_default()
    }

    /// Returns the sender and the content. Failures are logged, at a limited rate.
    pub fn decode<T: DeserializeOwned>(&self) -> Option<(String, T)> {
        decode(&self.payload).inspect_err(|error| self.warn_undecodable(error)).ok()
    }

    fn warn_undecodable(&self, error: &anyhow::Error) {
        static LAST_WARNING: Mutex<Option<Instant>> = Mutex::new(None);

        if let Ok(mut last_warning) = LAST_WARNING.lock()
            && last_warning.is_none_or(|time| time.elapsed() > WARNING_INTERVAL)
        {
            *last_warning = Some(Instant::now());
            let error = format!("{:.300}", error.to_string());
            tracing::warn!(topic = %self.topic, %error, "ignored an undecodable fleet message");
        }
    }
}

/// Strips the fleet's name and the next token from a subject.
pub(crate) fn topic_of(subject: &str) -> &str {
    subject.splitn(3, '.').nth(2).unwrap_or_default()
}

pub(crate) fn encode(from: &str, content: &impl Serialize) -> Result<Vec<u8>> {
    Ok(rmp_serde::to_vec_named(&Envelope { version: VERSION, from, content })?)
}

/// Returns the sender and the content.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<(String, T)> {
    let decoded = deserialize::<T>(bytes);

    // If the content cannot be decoded, a newer version is the more useful error.
    let version = match &decoded {
        Ok(envelope) => envelope.version,
        Err(_) => deserialize::<IgnoredAny>(bytes)?.version,
    };
    ensure!(
        version <= VERSION,
        "it has version {version}, and this release reads {VERSION}; upgrade this node"
    );

    decoded.map(|envelope| (envelope.from, envelope.content))
}

fn deserialize<T: DeserializeOwned>(bytes: &[u8]) -> Result<Envelope<String, T>> {
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
    deserializer.set_max_depth(MAX_DEPTH);
    Ok(Envelope::deserialize(&mut deserializer)?)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    struct Known {
        a: u8,
    }

    #[test]
    fn a_new_field_is_ignored_and_a_new_version_is_rejected() {
        let content = BTreeMap::from([("a", 1), ("later", 2)]);
        assert_eq!(
            decode(&encode("x", &content).unwrap()).ok(),
            Some(("x".into(), Known { a: 1 }))
        );

        let newer =
            rmp_serde::to_vec_named(&Envelope { version: 2, from: "x", content: "other" }).unwrap();
        assert!(decode::<Known>(&newer).unwrap_err().to_string().contains("version 2"));
        assert!(decode::<Known>(&[&b"\x93\x01\xa1x"[..], &[0x91; 100_000]].concat()).is_err());
    }
}
