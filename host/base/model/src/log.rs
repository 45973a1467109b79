//! `[log.queries]`, `[log.dnstap]` and `[log.audit]`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Logs {
    pub queries: Option<QueryLog>,
    pub dnstap: Option<Dnstap>,
    pub audit: LogFile,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QueryLog {
    pub file: LogFile,
    pub share: f64,
    /// Whether addresses are left whole, and not cut to their group.
    pub has_addresses: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dnstap {
    pub output: LogOutput,
    pub share: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogOutput {
    File(LogFile),
    Unix(PathBuf),
    Tcp(SocketAddr),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogFile {
    pub path: PathBuf,
    /// A new file is begun at this size or this age.
    pub size: u64,
    pub age: Duration,
    /// How many earlier files stay.
    pub keep: u32,
}

impl std::fmt::Display for LogOutput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(LogFile { path, .. }) | Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}
