//! Runs policies through the server's own decision code, on a virtual clock and with seeded
//! randomness.

#![forbid(unsafe_code)]

pub mod cache;
pub mod input;
pub mod latency;
pub mod load;
mod loader;
mod matrix;
mod report;
mod runs;
mod scenario;
mod statistics;

pub use loader::PolicyLoader;
pub use matrix::RttMatrix;
pub use report::{Cost, EndpointReport, ScenarioReport, StepReport};
pub use scenario::{TestedPolicy, run_scenario};
