//! Runs policies through the server's own deciding code, on a virtual clock and with seeded
//! randomness.

#![forbid(unsafe_code)]

pub mod cache;
mod cast;
pub mod input;
pub mod latency;
pub mod load;
mod matrix;
mod report;
mod runs;
mod scenario;

pub use cast::Cast;
pub use matrix::Matrix;
pub use report::{Cost, EndpointReport, ScenarioReport, StepReport};
pub use scenario::{Subject, run_scenario};
