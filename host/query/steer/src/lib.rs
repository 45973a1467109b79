//! Decides which endpoints answer for a service. This crate does no I/O: the caller supplies the
//! time and the random seed.
//!
//! The control plane calls [`Service::publish`] when health, drains or policies change. Each
//! worker's [`Steerer`] decides from the state that was published last.

#![forbid(unsafe_code)]

mod answer_counters;
mod choice;
mod colouring;
mod counter;
mod eligibility;
mod load;
mod policies;
mod pool;
mod rule;
mod service;
mod steerer;
mod trace;
mod trial;
mod worker_counters;

pub use answer_counters::{Gains, Tally};
pub use choice::{Choice, Reason, Verdict};
pub use colouring::{Colour, Tints};
pub use counter::Counter;
pub use eligibility::{
    EndpointState, Resolved, Standing, families, has_aliases, reasons, standings,
};
pub use load::{Burden, Outlook};
pub use policies::{Policies, settings};
pub use rule::Decider;
pub use service::{Live, Service, audition, salt};
pub use steerer::Steerer;
pub use trace::{Call, Hold, Part, Trace};
pub use trial::{Mode, Score, Terms, Trial};
