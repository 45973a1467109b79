//! What the two ends say. Fields go by name, so either may gain some. A message that the other
//! end does not know is passed over.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use windrose_model::{CheckMethod, CheckTiming};
use windrose_page::{Errand, Fetched};
use windrose_probe::{Finding, Health, Survey};
use windrose_reflect::{Brief, Sample};

/// The most entries in each list of a report.
pub const REPORT_FIGURES: usize = 512;

pub const TRAFFIC_CLIENTS: usize = 20_000;

/// From the name server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    Watch(Box<Watch>),
    Forget(u64),
    Survey(Survey),
    Heartbeat,
    /// To answer reflected queries. It is repeated, as the clocks drift apart.
    Reflect {
        brief: Brief,
        clock_ms: u64,
    },
    /// One round of a page check.
    Fetch {
        id: u64,
        errand: Errand,
    },
}

/// A check to run until it is forgotten, or the link ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Watch {
    pub id: u64,
    pub address: String,
    pub method: CheckMethod,
    pub timing: CheckTiming,
}

/// From the agent. An empty one is its heartbeat. It names no site: that follows from its key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub observations: Vec<Observation>,
    pub findings: Vec<Finding>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub traffic: Vec<Traffic>,
    /// The identity of the brief that it is answering reflected queries by.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reflecting: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
    /// With the id of its order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fetched: Option<(u64, Vec<Fetched>)>,
}

/// What an access log has gained for one address of a service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    /// Tells the agent's logs apart.
    pub log: u32,
    pub service: String,
    pub address: String,
    pub span_ms: u32,
    pub requests: u64,
    /// Up to [`TRAFFIC_CLIENTS`].
    pub clients: Vec<Visits>,
}

/// The requests from one network.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Visits {
    /// The first address of a /28 or a /56. Whole addresses do not leave the site.
    pub network: IpAddr,
    pub requests: u32,
    /// The lowest round trip that the web server has seen to it.
    pub microseconds: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Observation {
    /// That of the watch.
    pub id: u64,
    pub health: Health,
    pub age_ms: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Agents and name servers are upgraded one at a time.
    #[test]
    fn every_message_of_the_first_version_is_read_and_written_as_it_was() {
        let first = include_bytes!("../../../../tests/fixtures/link-1.msgpack");
        let messages: (Vec<Order>, Report) = rmp_serde::from_slice(first).unwrap();
        assert_eq!(rmp_serde::to_vec_named(&messages).unwrap(), first);
    }
}
