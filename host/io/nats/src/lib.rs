//! The fleet's NATS client: four JetStream streams, an object store, requests between nodes, and
//! tunnels for agents. It does not interpret the messages.

#![forbid(unsafe_code)]

mod blobs;
mod broker;
mod bucket;
mod consumer;
mod envelope;
mod publish;
mod refusals;
mod requests;
mod streams;
mod tunnel;
mod window;

pub use broker::Broker;
pub use bucket::StoredBlob;
pub use consumer::ConsumerEvent;
pub use envelope::Delivery;
pub use publish::PublishError;
pub use requests::ReplyHandle;
pub use streams::{StreamKind, StreamPosition};
pub use tunnel::Tunnel;
