//! Runs WebAssembly policies within limits.
//!
//! A [`Runtime`] compiles a [`Module`]. A [`Binding`] is one service's use of a module, with its
//! parameters. Each worker owns a [`Runner`], which holds one instance of every module and makes
//! decisions without locks or I/O. Slow work, such as creating or freeing an instance, is left to
//! the thread that calls [`Module::refill_spares`] and [`Runtime::next_event`].

mod binding;
mod budget;
pub mod bundled;
mod capacity;
mod code;
#[cfg(test)]
mod compatibility;
mod component;
mod context;
mod deadline;
mod decision;
mod digest;
mod exports;
mod fault;
mod imports;
mod instance;
mod instance_pool;
pub mod limits;
mod memory_demand;
mod module;
mod runner;
mod runtime;
mod slots;
mod validator;
mod wit;

pub use binding::{Binding, Role};
pub use budget::CpuClock;
pub use capacity::Priority;
pub use code::{Code, Footprint};
pub use component::to_component;
pub use decision::{CallUsage, Decision, Fact, Facts, Picks};
pub use digest::Digest;
pub use fault::{Fault, FaultKind, Rejection};
pub use module::Module;
pub use runner::Runner;
pub use runtime::{Event, Runtime, Ticker};
pub use validator::Validator;
pub use wit::{Endpoint, Family, Level, Location, Metric, Pool, Settings, Site};
