//! Sites and their agents: the `[site.NAME]` sections.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::key::PublicKey;

/// A location that holds endpoints, such as a data centre.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Site {
    /// The site's number. Sites are numbered from 0 without gaps.
    pub id: u32,
    /// The name, in lower case.
    pub name: String,
    /// The latitude and longitude in degrees.
    pub location: Option<[f64; 2]>,
    /// The address that other sites ping to measure packet loss.
    pub address: Option<IpAddr>,
    /// The address to which resolvers are sent to measure their RTT.
    pub reflector: Option<IpAddr>,
    /// The address to which a referral from the reflector sends resolvers.
    pub collector: Option<IpAddr>,
    /// The bandwidth at which the site is full, in the unit of its meters.
    pub max_bandwidth: Option<f64>,
    pub agents: Vec<Agent>,
    /// Whether the server is in a fleet, so that another node may be at this site.
    pub is_in_fleet: bool,
}

impl Site {
    /// Creates a placeholder that refers to the site with this name. `Model::apply` resolves it.
    pub fn reference(name: &str) -> Self {
        Self { name: name.to_lowercase(), ..Self::default() }
    }
}

/// An agent that runs at a site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Agent {
    pub key: PublicKey,
    /// The endpoints that are on the agent's machine.
    pub machine: Vec<Address>,
    /// Whether it runs checks and probes. If not, it only reports its machine's load.
    pub probes: bool,
}
