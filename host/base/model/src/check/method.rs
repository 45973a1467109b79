//! What one attempt of a check does. Name servers send these types to agents, so a change to them
//! changes the wire format of the agent link.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

use crate::address::parse_name;
use crate::constraints;

/// How an endpoint is probed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CheckMethod {
    /// The port, or 0 if the protocol has none.
    pub port: u16,
    pub timeout: Duration,
    pub protocol: Protocol,
    pub tls: Option<TlsOptions>,
}

/// The type of a check, with the options that belong to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Tcp,
    Http(HttpCheck),
    Ftp(FtpCheck),
    /// An RTSP DESCRIBE of this path, or OPTIONS if there is no path.
    Rtsp(Option<String>),
    Dns(DnsCheck),
    Icmp,
    Snmp(SnmpCheck),
    Prometheus(HttpCheck, SeriesSelector),
    /// The load of the machine that the attempt runs on.
    Agent,
    /// The fraction of recent pings that got no reply.
    Loss,
}

impl Protocol {
    /// Returns whether the check's value is its response time.
    pub fn measures_response_time(&self) -> bool {
        !matches!(self, Self::Snmp(_) | Self::Prometheus(..) | Self::Agent | Self::Loss)
    }
}

/// An HTTP request, and what its response must be.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HttpCheck {
    pub path: String,
    pub host: Option<String>,
    /// The status codes that pass. If it is empty, any 2xx passes.
    pub statuses: Vec<u16>,
    /// Text that the body must contain.
    pub expect: Option<String>,
}

/// Parses a host name or IP address with an optional port, as in a `Host` header. Returns the host
/// in its ASCII form, and the `:port` that follows it or else an empty string.
pub fn parse_host(text: &str) -> Option<(String, &str)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if port.parse::<u16>().is_ok() && text.parse::<IpAddr>().is_err() => {
            text.split_at(host.len())
        }
        _ => (text, ""),
    };
    if host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
        return Some((host.into(), port));
    }

    let name = parse_name(host).ok().filter(|_| !host.contains(['/', '*', '\\']))?;
    Some((name.to_string(), port))
}

/// The TLS options of a check.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TlsOptions {
    /// The name that is sent as SNI, and that the certificate must match.
    pub server_name: Option<String>,
    /// The path and content of a PEM file, which is trusted instead of the system's roots.
    pub ca_file: Option<(PathBuf, Vec<u8>)>,
}

/// The options of an FTP check.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FtpCheck {
    /// The user and password. Without them, the greeting is enough to pass.
    pub login: Option<(String, String)>,
    /// A file that must exist.
    pub path: Option<String>,
}

/// A DNS query, and what its answer must be.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DnsCheck {
    pub name: String,
    pub record_type: u16,
    /// Text that the RDATA of an answer record must contain.
    pub expect: Option<String>,
}

impl DnsCheck {
    /// The record types that a check can query, each with its number.
    pub const RECORD_TYPES: [(&str, u16); 9] = [
        ("A", 1),
        ("AAAA", 28),
        ("CNAME", 5),
        ("MX", 15),
        ("NS", 2),
        ("PTR", 12),
        ("SOA", 6),
        ("SRV", 33),
        ("TXT", 16),
    ];
}

/// An SNMP GET of one object.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SnmpCheck {
    pub oid: Vec<u64>,
    pub access: SnmpAccess,
}

/// The SNMP version, with its credentials.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SnmpAccess {
    /// Version 2c.
    Community(String),
    /// Version 3. Each protocol comes with its password.
    User { name: String, auth: Option<(SnmpAuth, String)>, privacy: Option<(SnmpPrivacy, String)> },
}

/// An SNMPv3 authentication protocol.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum SnmpAuth {
    Md5,
    Sha,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// An SNMPv3 privacy protocol.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum SnmpPrivacy {
    Des,
    Aes,
    /// A hash that is too short for the key is extended as in draft-blumenthal-aes-usm.
    Aes192,
    Aes256,
    /// Cisco's variant, which extends the key as in draft-reeder-snmpv3-usm-3desede.
    Aes192C,
    Aes256C,
}

/// Selects the samples of a Prometheus metrics page that are summed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SeriesSelector {
    pub name: String,
    /// The labels that a sample must have. It may have others too.
    pub labels: Vec<(String, String)>,
    /// Whether the value is the sum's increase per second.
    pub rate: bool,
}

/// When attempts are made, and how their results are judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CheckTiming {
    pub interval: Duration,
    /// The most by which each interval may vary, in either direction.
    pub jitter: Duration,
    /// The number of consecutive passes that bring an endpoint up.
    pub rise: u32,
    /// The number of consecutive failures that take an endpoint down.
    pub fall: u32,
}

impl CheckTiming {
    /// Returns whether the interval, jitter and timeout are within the ranges that a model allows.
    pub fn is_valid(&self, method: &CheckMethod) -> bool {
        constraints::CHECK_TIME.contains(&self.interval)
            && constraints::CHECK_TIME.contains(&method.timeout)
            && constraints::check_jitter(self.interval).contains(&self.jitter)
    }

    /// Returns the age beyond which a result counts as down.
    pub fn max_result_age(&self, method: &CheckMethod) -> Duration {
        self.interval.max(method.timeout).saturating_mul(3)
    }
}
