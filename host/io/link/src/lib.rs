//! The link between a name server and an agent: TLS 1.3 between keys that each has been told of,
//! carrying versioned MessagePack.
//!
//! TLS is what makes a forged or replayed report fail. There is no early data and no resumption,
//! so every connection has fresh keys. Nothing on the link depends on the two clocks agreeing.

#![forbid(unsafe_code)]

mod frames;
mod identity;
mod messages;
mod tls;

pub use frames::{HEARTBEAT, Receiver, Sender, greet};
pub use identity::Identity;
pub use messages::{
    Observation, Order, REPORT_FIGURES, Report, TRAFFIC_CLIENTS, Traffic, Visits, Watch,
};
pub use tls::{Acceptor, Carriage, Connector};
