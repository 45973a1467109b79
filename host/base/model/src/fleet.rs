//! Membership of a fleet: the `[fleet]` section.

use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::secret::Secret;

/// How a node or an agent reaches NATS.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Broker {
    pub urls: Vec<String>,
    /// The fleet's name, which prefixes the names of its subjects and streams.
    pub fleet: String,
    /// The name of this node or agent.
    pub node: String,
    pub login: Option<BrokerLogin>,
    pub ca_file: Option<PathBuf>,
    /// The PEM files of the client certificate and its key.
    pub certificate: Option<[PathBuf; 2]>,
}

/// The credentials for NATS.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BrokerLogin {
    Password {
        user: String,
        password: String,
    },
    /// The content of a `.creds` file.
    Credentials(String),
}

/// Omits the credentials.
impl std::fmt::Debug for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} of {} at {:?}", self.node, self.fleet, self.urls)
    }
}

/// A node's settings for its fleet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fleet {
    pub broker: Broker,
    /// The number of replicas of the streams that it creates. The default is three in a NATS
    /// cluster, and otherwise one.
    pub replicas: Option<usize>,
    /// The bytes that the streams reserve together in JetStream, in place of the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage: Option<u64>,
    /// The partition that this node belongs to.
    pub partition: Option<String>,
    /// How long the owner of another partition has to reply.
    pub proxy_timeout: Duration,
    /// A secret that all nodes share. It encrypts the zones' keys, and cookie secrets are derived
    /// from it.
    pub secret: Option<Secret>,
}

/// Returns the URL of one NATS server as `SCHEME://HOST:PORT`, or none if the text is not one.
pub fn parse_nats_url(text: &str) -> Option<String> {
    let text = text.trim_end_matches('/').to_ascii_lowercase();
    let (scheme, authority) = text.split_once("://").unwrap_or(("nats", &text));
    let with_port = authority.rsplit_once(':').filter(|_| !authority.ends_with(']'));
    let (host, port) = with_port.unwrap_or((authority, "4222"));

    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_ipv6 = bracketed.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    let is_name = !host.is_empty()
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let is_valid = matches!(scheme, "nats" | "tls")
        && (is_ipv6 || is_name)
        && port.parse::<u16>().is_ok_and(|port| port > 0);
    is_valid.then(|| format!("{scheme}://{host}:{port}"))
}
