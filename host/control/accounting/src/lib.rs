//! Demand and colouring: follows the answers that workers give and the requests that access logs
//! show, and publishes each service's load and colour assignments.

#![forbid(unsafe_code)]

mod accounting;
mod accounts;
mod cluster_file;
mod cluster_status;
mod colouring;
mod leases;

pub use accounting::Accounting;
pub use colouring::{Colouring, StagedColouring};
