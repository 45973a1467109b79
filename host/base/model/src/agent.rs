//! An agent's own configuration: `[agent]`, `[fleet]` and `[[log]]`. Name servers tell an agent
//! what to probe, but cannot choose which files it reads.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::fleet::Broker;
use crate::key::PublicKey;

/// The configuration of an agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AgentConfig {
    pub state_dir: PathBuf,
    /// The name servers that it reports to, each with its public key.
    pub servers: Vec<(ServerRoute, PublicKey)>,
    pub broker: Option<Broker>,
    pub logs: Vec<AccessLog>,
    /// The addresses that it binds as reflector and as collector, if they are not the site's own.
    pub listen: [Option<SocketAddr>; 2],
}

/// How an agent reaches a name server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServerRoute {
    Direct(SocketAddr),
    /// Through NATS, to the node with this name.
    Broker(String),
}

/// A web server's access log, which an agent follows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessLog {
    pub path: PathBuf,
    pub service: String,
    /// The endpoint that writes the log, or none if each line has the server's address.
    pub endpoint: Option<Address>,
    /// If set, lines that name another host are skipped.
    pub host: Option<String>,
    /// The field of a JSON line that holds the client's address, with dots between nested keys.
    pub client_field: Option<String>,
}
