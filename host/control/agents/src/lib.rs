//! The name server's side of its agents: which may connect, which have, what each is to check, and
//! what they report.

#![forbid(unsafe_code)]

mod listener;
mod page_fetch;
mod queue;
mod registry;
mod session;

pub use listener::AgentListener;
pub use page_fetch::{FETCH_ROUND_TIMEOUT, PageFetcher, on_this_machine};
pub use queue::BoundedQueue;
pub use registry::{
    AgentCheck, AgentRegistry, AgentResult, AssignmentGuard, Connection, SiteTraffic, StagedAgents,
};
