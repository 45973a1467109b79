//! The link between a name server and an agent: versioned MessagePack over TLS 1.3, where each end
//! is configured with the other's public key.
//!
//! TLS protects against forged and replayed reports. There is no early data and no resumption, so
//! every connection has fresh keys. Nothing on the link requires the two clocks to agree.

#![forbid(unsafe_code)]

mod frames;
mod identity;
mod messages;
mod spki;
mod tls;

pub use frames::{HEARTBEAT_INTERVAL, Receiver, Sender, exchange_hello};
pub use identity::{Identity, KEY_FILE};
pub use messages::{
    AgentCommand, AgentReport, CheckAssignment, CheckReport, MAX_REPORT_ENTRIES,
    MAX_TRAFFIC_NETWORKS, NetworkTraffic, TrafficReport,
};
pub use tls::{Acceptor, ByteStream, Connector};
