//! Partitions of a fleet's clients: the `[[partition]]` sections.

use serde::{Deserialize, Serialize};

use crate::network::Network;

/// A part of the client address space, whose queries the nodes of that partition answer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    pub name: String,
    pub networks: Vec<Network>,
}
