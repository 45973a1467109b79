//! `[[partition]]`

use serde::{Deserialize, Serialize};

use crate::network::Network;

/// A part of the clients' address space.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    pub name: String,
    pub networks: Vec<Network>,
}
