//! The query log, dnstap and the audit log: the `[log.*]` sections.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

const DAY: Duration = Duration::from_secs(86_400);

/// The logs that a server writes, besides its messages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Logs {
    pub queries: Option<QueryLog>,
    pub dnstap: Option<Dnstap>,
    pub audit: LogFile,
}

impl Logs {
    /// Returns the default settings: only an audit log, in the state directory.
    pub fn new(state_dir: &Path) -> Self {
        let audit =
            LogFile { age: 30 * DAY, keep: 12, ..LogFile::new(state_dir.join("audit.log")) };
        Self { queries: None, dnstap: None, audit }
    }
}

/// The settings of the query log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QueryLog {
    pub file: LogFile,
    /// The fraction of queries that is logged.
    pub share: f64,
    /// Whether client addresses are logged in full, and not truncated to their client group.
    pub logs_full_addresses: bool,
}

/// The settings for dnstap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dnstap {
    pub output: LogOutput,
    pub share: f64,
}

/// Where a log is written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogOutput {
    File(LogFile),
    Unix(PathBuf),
    Tcp(SocketAddr),
}

/// A log file and its rotation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogFile {
    pub path: PathBuf,
    /// The size in bytes at which the file is rotated.
    pub size: u64,
    /// The age at which the file is rotated.
    pub age: Duration,
    /// The number of rotated files that are kept.
    pub keep: u32,
}

impl LogFile {
    /// Returns a log file with the default rotation.
    pub fn new(path: PathBuf) -> Self {
        Self { path, size: 100_000_000, age: DAY, keep: 7 }
    }
}

impl std::fmt::Display for LogOutput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(LogFile { path, .. }) | Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}
