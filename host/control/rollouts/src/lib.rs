//! Rollouts: compiles policies, validates them against their services, and loads, trials, promotes
//! and rolls them back.

#![forbid(unsafe_code)]

mod binder;
mod compilation;
mod edit;
mod manager;
mod modules;
mod operations;
mod reconcile;
mod replica;
mod request;
mod stand_ins;
mod status;

pub use compilation::{Compilation, Compilations};
pub use manager::RolloutManager;
pub use modules::ModuleCache;
pub use reconcile::{Reconciler, ServicePolicies, StagedRollouts};
pub use replica::BoundPolicies;
pub use status::ratio;
