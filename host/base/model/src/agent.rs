//! An agent's own file, with `[agent]`, `[fleet]` and `[[log]]`. The name servers tell it what to
//! probe, but have no say in which files it reads.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::fleet::Broker;
use crate::key::PublicKey;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AgentConfig {
    pub state_dir: PathBuf,
    pub servers: Vec<(ServerRoute, PublicKey)>,
    pub broker: Option<Broker>,
    pub logs: Vec<AccessLog>,
    /// Where it listens as reflector and as collector, if not at the site's own addresses.
    pub listen: [Option<SocketAddr>; 2],
}

/// The way to a name server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServerRoute {
    Direct(SocketAddr),
    /// Through NATS, to the node of this name.
    Broker(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessLog {
    pub path: PathBuf,
    pub service: String,
    /// None if each line has the server's address.
    pub endpoint: Option<Address>,
    /// Lines that name another host are passed over.
    pub host: Option<String>,
    /// Where a JSON line has the client's address, with dots between nested keys.
    pub client_field: Option<String>,
}
