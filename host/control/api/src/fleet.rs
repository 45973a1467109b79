//! The requests and responses for a fleet.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_policy::Digest;

/// The largest file that a push may contain.
pub const MAX_PUSHED_FILE_BYTES: usize = 1 << 30;

/// The files of one version of the configuration.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Manifest {
    /// The path of the configuration file, which is one of `files`.
    pub config: String,
    /// The SHA-256 of each file, by the path under which the configuration or a zone names it.
    pub files: BTreeMap<String, Digest>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Push {
    /// The files to push. Leave it out for a rollback.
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
#[serde(deny_unknown_fields)]
pub struct ForgetNode {
    /// The name of a node that is no longer running.
    pub node: String,
    pub by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct FleetStatus {
    pub node: String,
    /// Why this node cannot reach the fleet, or null if it can.
    pub cut_off: Option<String>,
    /// All nodes, including this one.
    pub nodes: Vec<NodeStatus>,
    /// Where each partition's queries are proxied to, or null for those that are answered here.
    pub partitions: BTreeMap<String, Option<SocketAddr>>,
    /// The versions that `push --rollback` can return to. The last is the one in force.
    pub pushes: Vec<PushStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeStatus {
    pub name: String,
    pub site: Option<String>,
    pub partition: Option<String>,
    pub live: bool,
    pub last_heard_seconds: f64,
    /// The version of Windrose that the node runs.
    pub version: String,
    #[serde(flatten)]
    pub versions: Versions,
    /// Whether the node has the same files, policies and drains as this one.
    pub agrees: bool,
    /// What the node has failed to apply.
    pub trouble: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Versions {
    /// The number of the push that the node serves, or null while it serves its own files.
    pub push: Option<u64>,
    /// A hash of the files, without a node's own sections.
    pub files: String,
    /// How many policy changes the node has applied.
    pub policies: u64,
    /// A hash of what is drained.
    pub drains: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PushStatus {
    /// The number of the push. It is 0 for the files that were served before the first push.
    pub number: u64,
    pub time: String,
    pub by: String,
}
