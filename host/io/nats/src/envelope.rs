//! The form of every message: MessagePack, with a version and the sender beside the content.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

/// Fields go by name and topics that are not known are passed over, so a release may add either. Raise
/// this only for what an older one would misread, and one release after the first that can read it.
const VERSION: u32 = 1;
/// Above that of any policy's parameters. Each level takes stack.
const DEPTH: usize = 160;
const COMPLAINT_GAP: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Envelope<S, T> {
    version: u32,
    from: S,
    content: T,
}

pub struct Delivery {
    /// The subject, after the fleet's and the stream's names.
    pub topic: String,
    /// In its stream; 0 if it has come straight from the sender.
    pub sequence: u64,
    /// As in a [`crate::Bookmark`].
    pub stream: i64,
    /// How long the stream has held it, by the brokers' clocks alone.
    pub age: Duration,
    payload: Bytes,
}

impl Delivery {
    pub(crate) fn new(subject: &str, payload: Bytes) -> Self {
        let topic = subject.splitn(3, '.').nth(2).unwrap_or_default().into();
        Self { topic, sequence: 0, stream: 0, age: Duration::ZERO, payload }
    }

    /// A word of the topic; empty if there is none.
    pub fn word(&self, index: usize) -> &str {
        self.topic.split('.').nth(index).unwrap_or_default()
    }

    /// The sender and the content. What is not understood is logged now and then.
    pub fn read<T: DeserializeOwned>(&self) -> Option<(String, T)> {
        static COMPLAINED: Mutex<Option<Instant>> = Mutex::new(None);
        let complain = |cause: anyhow::Error| {
            if let Ok(mut last) = COMPLAINED.lock()
                && last.is_none_or(|it| it.elapsed() > COMPLAINT_GAP)
            {
                *last = Some(Instant::now());
                let cause = cause.to_string().escape_debug().to_string();
                tracing::warn!("a message on {:?} is passed over: {cause:.300}", self.topic);
            }
        };
        open(&self.payload).map_err(complain).ok()
    }
}

pub(crate) fn seal(from: &str, content: &impl Serialize) -> Result<Vec<u8>> {
    Ok(rmp_serde::to_vec_named(&Envelope { version: VERSION, from, content })?)
}

pub(crate) fn open<T: DeserializeOwned>(bytes: &[u8]) -> Result<(String, T)> {
    fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<Envelope<String, T>> {
        let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
        reader.set_max_depth(DEPTH);
        Ok(Envelope::deserialize(&mut reader)?)
    }
    let whole = read::<T>(bytes);
    let version = match &whole {
        Ok(it) => it.version,
        Err(_) => read::<IgnoredAny>(bytes)?.version,
    };
    ensure!(
        version <= VERSION,
        "it has version {version}, and this release reads {VERSION}; upgrade this node"
    );
    whole.map(|it| (it.from, it.content))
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
    fn a_new_field_is_passed_over_and_a_new_version_refused() {
        let content = BTreeMap::from([("a", 1), ("later", 2)]);
        assert_eq!(open(&seal("x", &content).unwrap()).ok(), Some(("x".into(), Known { a: 1 })));
        let newer =
            rmp_serde::to_vec_named(&Envelope { version: 2, from: "x", content: "other" }).unwrap();
        assert!(open::<Known>(&newer).unwrap_err().to_string().contains("version 2"));
        assert!(open::<Known>(&[&b"\x93\x01\xa1x"[..], &[0x91; 100_000]].concat()).is_err());
    }
}
