//! The form of the files that hold saved state: MessagePack, with a version beside the content.

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

pub(crate) trait Stored: Default + Serialize + DeserializeOwned {
    const FILE: &str;
    /// What is lost without it, for messages.
    const HOLDS: &str;
    /// Raise it for any change that an older release would misread, and keep reading the old form.
    const VERSION: u32;

    fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<Envelope<T>, Unreadable> {
            rmp_serde::from_slice(bytes).map_err(|error| Unreadable::Damaged(error.to_string()))
        }
        match read::<Option<IgnoredAny>>(bytes)?.version {
            newer if newer > Self::VERSION => Err(Unreadable::Newer(newer)),
            _ => Ok(read(bytes)?.content),
        }
    }

    fn encode(&self) -> std::io::Result<Vec<u8>> {
        let envelope = Envelope { version: Self::VERSION, content: self };
        rmp_serde::to_vec_named(&envelope).map_err(std::io::Error::other)
    }
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    content: T,
}

pub(crate) enum Unreadable {
    Damaged(String),
    Newer(u32),
    Io(std::io::Error),
}

impl From<std::io::Error> for Unreadable {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}
