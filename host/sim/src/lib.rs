//! Runs policies through the server's own deciding code, on a virtual clock and with seeded
//! randomness.

#![forbid(unsafe_code)]

mod report;
mod scenario;

pub use report::{Cost, EndpointReport, ScenarioReport, StepReport};
pub use scenario::{Subject, run_scenario};
