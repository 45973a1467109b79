//! `[site.NAME]`

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::key::PublicKey;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Site {
    /// Sites are numbered from 0 without gaps.
    pub id: u32,
    /// In lower case.
    pub name: String,
    /// Latitude and longitude in degrees.
    pub location: Option<[f64; 2]>,
    /// What other sites ping to measure loss.
    pub address: Option<IpAddr>,
    /// Where resolvers are sent to be measured, and where the referral form sends them on to.
    pub reflector: Option<IpAddr>,
    pub collector: Option<IpAddr>,
    /// The bandwidth at which it is full, in its meters' unit.
    pub max_bandwidth: Option<f64>,
    pub agents: Vec<Agent>,
    /// Whether another name server may be there.
    pub is_in_fleet: bool,
}

impl Site {
    /// Creates a placeholder that refers to the site with this name. `Model::apply` resolves it.
    pub fn reference(name: &str) -> Self {
        Self { name: name.to_lowercase(), ..Self::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Agent {
    pub key: PublicKey,
    /// The endpoints that are on its machine.
    pub machine: Vec<Address>,
    /// Whether it runs checks and probes, or only reports its machine's load.
    pub probes: bool,
}
