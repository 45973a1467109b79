//! The files that describe what to simulate.

pub mod load;
pub mod scenario;
