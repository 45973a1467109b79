//! `[fleet]`

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::secret::Secret;

/// How a node or an agent reaches NATS.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Broker {
    pub urls: Vec<String>,
    /// What the subjects' and the streams' names begin with.
    pub fleet: String,
    pub node: String,
    pub login: Option<BrokerLogin>,
    pub ca_file: Option<PathBuf>,
    /// With its key.
    pub certificate: Option<[PathBuf; 2]>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BrokerLogin {
    Password {
        user: String,
        password: String,
    },
    /// What a `.creds` file holds.
    Credentials(String),
}

impl std::fmt::Debug for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} of {} at {:?}", self.node, self.fleet, self.urls)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fleet {
    pub broker: Broker,
    /// Of the streams that it makes; none for three in a cluster, and else one.
    pub replicas: Option<usize>,
    pub partition: Option<String>,
    /// How long the owner of another partition has to reply.
    pub proxy_timeout: Duration,
    /// The same on all nodes. It seals the zones' keys, and cookies follow from it.
    pub secret: Option<Secret>,
}
