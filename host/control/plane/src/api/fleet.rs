//! The bodies that concern a fleet.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_policy::Digest;

/// The files of one version.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Manifest {
    /// Which of them is the configuration.
    pub config: String,
    /// By the path that the configuration or a zone names each by.
    pub files: BTreeMap<String, Digest>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Push {
    /// None to go back to the version before.
    pub manifest: Option<Manifest>,
    #[serde(default)]
    pub rollback: bool,
    pub by: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    /// Whether to serve the node's own files in place of the pushed ones, until the next push.
    #[serde(default)]
    pub local: bool,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct FleetStatus {
    pub node: String,
    /// Why this node is out of touch with the fleet, while it is.
    pub cut_off: Option<String>,
    /// This one too.
    pub nodes: Vec<NodeStatus>,
    /// Where each partition's queries are sent; none for those that are answered here.
    pub partitions: BTreeMap<String, Option<SocketAddr>>,
    /// The versions that `push --rollback` goes through; the one in force last.
    pub pushes: Vec<PushStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeStatus {
    pub name: String,
    pub site: Option<String>,
    pub partition: Option<String>,
    pub live: bool,
    pub last_heard_seconds: f64,
    /// Of the program.
    pub version: String,
    #[serde(flatten)]
    pub versions: Versions,
    /// Whether its versions are this node's.
    pub agrees: bool,
    /// What it has failed to take up.
    pub trouble: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Versions {
    /// The number of the push that it serves; none while it serves its own files.
    pub push: Option<u64>,
    /// A hash of the files, without a node's own sections.
    pub files: String,
    /// How many changes of policy it has taken up.
    pub policies: u64,
    /// A hash of what is drained.
    pub drains: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PushStatus {
    /// 0 for the files that were served before the first push.
    pub number: u64,
    pub time: String,
    pub by: String,
}
