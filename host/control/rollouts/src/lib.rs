//! Rollouts: compiles policies, validates them against their services, and loads, trials, promotes
//! and rolls them back.

#![forbid(unsafe_code)]

mod binder;
mod edit;
mod manager;
mod modules;
mod operations;
mod reconcile;
mod replica;
mod request;
mod status;

pub use manager::RolloutManager;
pub use modules::ModuleCache;
pub use reconcile::{Reconciler, ServicePolicies, StagedRollouts};
pub use replica::BoundPolicies;
pub use status::ratio;
