//! All that touches NATS: four JetStream streams, an object store, requests between nodes, and a
//! way through for agents. It knows nothing of what the messages mean.

#![forbid(unsafe_code)]

mod asks;
mod blobs;
mod broker;
mod envelope;
mod follow;
mod streams;
mod tunnel;

pub use asks::Asker;
pub use broker::{Broker, Failure};
pub use envelope::Delivery;
pub use follow::{Bookmark, Progress};
pub use streams::Stream;
pub use tunnel::Tunnel;
