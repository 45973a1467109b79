//! Publishes to the workers: a snapshot when the model changes, and one service's state when its
//! health, drains or policies do.
//!
//! Nothing here waits for a disk, a compiler, a probe or the change lock, and health changes have a
//! thread of their own. So failover comes first.

#![deny(unsafe_code)]

mod deployment;
#[allow(unsafe_code)]
mod heap;
mod publisher;
mod retired;
mod service;

pub use deployment::Deployment;
pub use publisher::Publisher;
pub use service::{LastChange, ServiceParts, ServiceRuntime};
