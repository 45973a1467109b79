//! Health: runs the checks, collects what each observer reports, and works out the state of every
//! endpoint.
//!
//! A [`ServiceHealth`] holds the checks of one service, and they run for as long as any service
//! holds them. A result that matters queues the check's listeners, for the publisher to take.

#![forbid(unsafe_code)]

mod changes;
mod check;
mod clock;
mod expiry;
mod feed;
mod forgetting;
mod handoff;
mod hosts;
mod last_known;
mod monitor;
mod observation;
mod service;
mod site;
mod staging;
#[cfg(test)]
mod testing;
mod unmeasured;
mod verdict;

pub use changes::{HealthChanges, HealthListener, Urgency};
pub use check::{CheckId, CheckSpec, CheckState};
pub use expiry::{FleetContact, NODE_TIMEOUT, RESEND_INTERVAL};
pub use feed::ObservationFeed;
pub use handoff::InheritedObservations;
pub use last_known::LastKnownHealth;
pub use monitor::HealthMonitor;
pub use observation::{Observation, ObservationSource};
pub use service::ServiceHealth;
pub use site::{SiteGauges, SiteHealth};
pub use staging::StagedHealth;
