//! The control plane: it loads the files, runs the checks, takes operators' orders, and
//! publishes the results to the cores. No query ever waits for it.

mod accounts;
pub mod admin;
pub mod api;
mod binder;
mod clusters;
mod colouring;
mod control;
mod deployment;
mod drain;
mod drains;
mod explain;
mod figures;
mod flattening;
mod fleet;
mod forwarding;
mod geography;
#[allow(unsafe_code)]
mod heap;
mod history;
mod hub;
mod latency_report;
mod lineup;
mod metrics;
mod modules;
mod news;
mod overview;
mod page;
mod panel;
mod plan;
mod policy_request;
mod policy_status;
mod probes;
mod records;
mod reflecting;
mod reload;
mod rollout;
mod sites;
mod state_dir;
mod status;
mod stored;
mod surveys;
mod swap;
mod tables;
mod tokens;
mod upkeep;
mod usage_csv;
mod zones;

pub use control::{Control, Refusal};
pub use fleet::{Parcel, join_fleet, load_config};
pub use hub::listen_for_agents;
pub use page::on_this_machine;
pub use plan::check;
pub use state_dir::{ADMIN_ADDRESS_FILE, TOKEN_FILE};
pub use tables::{LATENCY_FILE, write_latencies};
pub use usage_csv::usage_csv;
