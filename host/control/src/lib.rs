//! The control plane: it loads the files, runs the checks, takes operators' orders, and
//! publishes the results to the cores. No query ever waits for it.

pub mod admin;
pub mod api;
mod binder;
mod control;
mod deployment;
mod drain;
mod drains;
mod explain;
#[allow(unsafe_code)]
mod heap;
mod lineup;
mod metrics;
mod modules;
mod plan;
mod policy_request;
mod policy_status;
mod probes;
mod reload;
mod rollout;
mod state_dir;
mod status;
mod stored;
mod swap;
mod upkeep;

pub use control::{Control, Refusal};
pub use plan::check;
pub use state_dir::{ADMIN_ADDRESS_FILE, TOKEN_FILE};
