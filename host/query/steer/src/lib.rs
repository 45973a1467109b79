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

pub use answer_counters::{AnswerCounters, AnswerDeltas};
pub use choice::{Choice, Reason, Verdict};
pub use colouring::{Colour, ColourAssignments};
pub use counter::Counter;
pub use eligibility::{
    Eligibility, EndpointState, ResolvedHost, endpoint_eligibility, explain_eligibility, families,
    has_aliases,
};
pub use load::{EndpointLoad, ServiceLoad};
pub use policies::{Policies, StandIn, Substitute, policy_settings};
pub use rule::BoundRule;
pub use service::{PublishedState, Service, salt, validate_policy};
pub use steerer::Steerer;
pub use trace::{CallKind, RuleCall, SelectionOverride, Trace};
pub use trial::{Trial, TrialMode, TrialOptions, TrialStats};
