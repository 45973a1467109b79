//! The fleet's NATS client: four JetStream streams, an object store, requests between nodes, and
//! tunnels for agents. It does not interpret the messages.

#![forbid(unsafe_code)]

mod blobs;
mod broker;
mod consumer;
mod envelope;
mod publish;
mod requests;
mod streams;
mod tunnel;

pub use broker::Broker;
pub use consumer::ConsumerEvent;
pub use envelope::Delivery;
pub use publish::PublishError;
pub use requests::ReplyHandle;
pub use streams::{StreamKind, StreamPosition};
pub use tunnel::Tunnel;
