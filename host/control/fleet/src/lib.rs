//! One node's part in a fleet of name servers, which share their state through NATS JetStream.
//!
//! [`Fleet`] is what the other subsystems call, as their `Replication`. [`FleetSync`] starts the
//! tasks that call them in turn with what other nodes have sent. No query waits for any of it, and
//! all of it resumes by itself when the broker comes back.

#![forbid(unsafe_code)]

mod ancestry;
mod blob_store;
mod blob_upkeep;
mod bundle;
mod checks;
mod clients;
mod colours;
mod demand;
mod drains;
mod file_transfers;
mod fleet;
mod follower;
mod heartbeats;
mod history;
mod keys;
mod known_nodes;
mod ledger;
mod membership;
mod owners;
mod peers;
mod policies;
mod policy_conflicts;
mod policy_sync;
mod push_conflicts;
mod push_sync;
mod pushes;
mod queues;
mod receiver;
mod reminders;
mod replication;
mod requests;
mod roster;
mod soak;
mod startup;
mod status;
mod sync;
mod troubles;
mod wire;

pub use bundle::ConfigBundle;
pub use fleet::{Fleet, FleetParts};
pub use startup::load_config;
pub use sync::{FleetHandles, FleetSync};
