//! What one attempt of a check does. Name servers send these types to agents, so a change to them
//! is a change to the link's format.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::limits::{LONGEST_CHECK_TIME, SHORTEST_CHECK_TIME};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CheckMethod {
    /// 0 for protocols that have none.
    pub port: u16,
    pub timeout: Duration,
    pub protocol: Protocol,
    pub tls: Option<TlsOptions>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Tcp,
    Http(HttpCheck),
    Ftp(FtpCheck),
    /// With a path to describe, or without one only the options.
    Rtsp(Option<String>),
    Dns(DnsCheck),
    Icmp,
    Snmp(SnmpCheck),
    Prometheus(HttpCheck, SeriesSelector),
    /// The load of the machine that the attempt runs on.
    Agent,
    /// The share of recent pings that got no reply.
    Loss,
}

impl Protocol {
    /// Whether its figure is the response time.
    pub fn measures_response_time(&self) -> bool {
        !matches!(self, Self::Snmp(_) | Self::Prometheus(..) | Self::Agent | Self::Loss)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HttpCheck {
    pub path: String,
    pub host: Option<String>,
    /// Empty for any 2xx.
    pub statuses: Vec<u16>,
    /// Text that the body must contain.
    pub expect: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TlsOptions {
    pub server_name: Option<String>,
    /// A PEM file's path and content, trusted instead of the system's roots.
    pub ca_file: Option<(PathBuf, Vec<u8>)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FtpCheck {
    /// The user and the password. Without them the greeting is enough.
    pub login: Option<(String, String)>,
    /// A file that must exist.
    pub path: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DnsCheck {
    pub name: String,
    pub record_type: u16,
    /// Text that the data of an answer record must contain.
    pub expect: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SnmpCheck {
    pub oid: Vec<u64>,
    pub access: SnmpAccess,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SnmpAccess {
    /// Version 2c.
    Community(String),
    /// Version 3. Each protocol comes with its password.
    User { name: String, auth: Option<(SnmpAuth, String)>, privacy: Option<(SnmpPrivacy, String)> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SnmpAuth {
    Md5,
    Sha,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SnmpPrivacy {
    Des,
    Aes,
    Aes192,
    Aes256,
}

/// The samples of a metrics page that are added up.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SeriesSelector {
    pub name: String,
    /// A sample must have these, and may have others.
    pub labels: Vec<(String, String)>,
    /// Whether the figure is the sum's increase a second.
    pub rate: bool,
}

/// When attempts are made, and how their results are judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CheckTiming {
    pub interval: Duration,
    /// How far each interval may stray, either way.
    pub jitter: Duration,
    /// Passes in a row that bring an endpoint up.
    pub rise: u32,
    /// Failures in a row that take it down.
    pub fall: u32,
}

impl CheckTiming {
    /// Whether a configuration could have given these.
    pub fn is_valid(&self, method: &CheckMethod) -> bool {
        [self.interval, method.timeout]
            .iter()
            .all(|it| (SHORTEST_CHECK_TIME..=LONGEST_CHECK_TIME).contains(it))
            && self.jitter <= self.interval / 2
    }

    /// A result that is older counts as down.
    pub fn max_result_age(&self, method: &CheckMethod) -> Duration {
        self.interval.max(method.timeout).saturating_mul(3)
    }
}
