//! The format of the small state files: MessagePack, with a version beside the content.

use std::io;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

/// A value that has a file of its own in the state directory.
pub trait Stored: Default + Serialize + DeserializeOwned {
    const FILE: &str;
    /// What is lost without the file, for messages.
    const CONTENTS: &str;
    /// Raise it for any change that an older release would misread, and keep reading the old form.
    const VERSION: u32;

    fn decode(bytes: &[u8]) -> Result<Self, ReadError> {
        let header: Versioned<Option<IgnoredAny>> = rmp_serde::from_slice(bytes)?;
        if header.version > Self::VERSION {
            return Err(ReadError::Newer(header.version));
        }
        Ok(rmp_serde::from_slice::<Versioned<Self>>(bytes)?.content)
    }

    fn encode(&self) -> io::Result<Vec<u8>> {
        let versioned = Versioned { version: Self::VERSION, content: self };
        rmp_serde::to_vec_named(&versioned).map_err(io::Error::other)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Versioned<T> {
    pub(crate) version: u32,
    pub(crate) content: T,
}

/// Why a state file cannot be read.
#[derive(Debug)]
pub enum ReadError {
    Damaged(String),
    /// It has this format version, which is from a newer release.
    Newer(u32),
    Io(io::Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<rmp_serde::decode::Error> for ReadError {
    fn from(error: rmp_serde::decode::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}
