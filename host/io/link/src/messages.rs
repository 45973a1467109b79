//! The messages of the link. Fields are encoded by name, so a release may add some. An agent ignores
//! a command that it does not know.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use windrose_model::{CheckMethod, CheckTiming};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_probe::{Health, LatencyProbeRequest, LatencyProbeResult};
use windrose_reflect::{ReflectorConfig, Sample};

/// Each list in a report has at most this many entries.
pub const MAX_REPORT_ENTRIES: usize = 512;

/// A report lists at most this many client networks.
pub const MAX_TRAFFIC_NETWORKS: usize = 20_000;

/// A message from a name server to an agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AgentCommand {
    /// Starts a check.
    #[serde(rename = "watch")]
    StartCheck(Box<CheckAssignment>),
    /// Stops the check with this id.
    #[serde(rename = "forget")]
    StopCheck(u64),
    /// Requests a latency probe.
    #[serde(rename = "survey")]
    ProbeLatency(LatencyProbeRequest),
    /// Shows that the name server is alive.
    #[serde(rename = "heartbeat")]
    Heartbeat,
    /// Has the agent answer reflected queries. It is repeated, because the clocks drift apart.
    #[serde(rename = "reflect")]
    Reflect {
        #[serde(rename = "brief")]
        settings: ReflectorConfig,
        /// The name server's time.
        clock_ms: u64,
    },
    /// Requests one step of a page check.
    #[serde(rename = "fetch")]
    Fetch {
        id: u64,
        #[serde(rename = "errand")]
        request: PageFetchRequest,
    },
}

/// A check that the agent runs until it is stopped, or the link ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckAssignment {
    /// The name server's id for the check.
    pub id: u64,
    /// The endpoint's address or host name.
    pub address: String,
    pub method: CheckMethod,
    pub timing: CheckTiming,
}

/// A message from an agent to a name server. An empty one serves as a heartbeat. It names no site,
/// because the agent's key determines that.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentReport {
    /// The results of checks.
    pub observations: Vec<CheckReport>,
    /// The results of latency probes.
    #[serde(rename = "findings")]
    pub latencies: Vec<LatencyProbeResult>,
    /// The requests counted in access logs.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub traffic: Vec<TrafficReport>,
    /// The identity of the reflection settings that the agent is answering with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reflecting: Option<u64>,
    /// The RTTs measured by reflection.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
    /// The id of a page fetch request, with its results.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fetched: Option<(u64, Vec<FetchResult>)>,
}

/// The new requests in an access log for one endpoint of a service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TrafficReport {
    /// The log's index among those of the agent.
    pub log: u32,
    pub service: String,
    /// The endpoint's address.
    pub address: String,
    /// The length of the interval in which the requests were logged.
    pub span_ms: u32,
    pub requests: u64,
    /// The requests by client network, for at most `MAX_TRAFFIC_NETWORKS` networks.
    pub clients: Vec<NetworkTraffic>,
}

/// The requests from one client network.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NetworkTraffic {
    /// The first address of a /28 or a /56. Full client addresses never leave the site.
    pub network: IpAddr,
    pub requests: u32,
    /// The lowest RTT to the network that the web server has logged.
    #[serde(rename = "microseconds")]
    pub min_rtt_micros: Option<u32>,
}

/// The state of a check that an agent runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckReport {
    /// The name server's id for the check.
    pub id: u64,
    pub health: Health,
    /// The time since the check's last result.
    pub age_ms: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Agents and name servers are upgraded one at a time.
    #[test]
    fn version_1_messages_keep_their_encoding() {
        let fixture = include_bytes!("../../../../tests/fixtures/link-1.msgpack");
        let messages: (Vec<AgentCommand>, AgentReport) = rmp_serde::from_slice(fixture).unwrap();
        assert_eq!(rmp_serde::to_vec_named(&messages).unwrap(), fixture);
    }
}
