//! Decides which endpoints answer for a service. There is no I/O here: time and the seed of
//! all randomness are passed in.
//!
//! The control plane calls [`Service::publish`] when health, drains or policies change. Each
//! core's [`Steerer`] decides from whatever was published last.

#![forbid(unsafe_code)]

mod counter;
mod eligibility;
mod grid;
mod outlook;
mod policies;
mod pool;
mod service;
mod steerer;
mod tally;
mod tints;
mod trace;
mod trial;

pub use counter::Counter;
pub use eligibility::{
    EndpointState, Resolved, Standing, families, has_aliases, reasons, standings,
};
pub use outlook::{Burden, Outlook};
pub use policies::{Decider, Policies, settings};
pub use service::{Live, Service, audition, salt};
pub use steerer::{Choice, Reason, Steerer, Verdict};
pub use tally::{Gains, Tally};
pub use tints::{Colour, Tints};
pub use trace::{Call, Hold, Part, Trace};
pub use trial::{Mode, Score, Terms, Trial};
