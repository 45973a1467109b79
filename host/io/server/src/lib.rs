//! The sockets and threads that serve queries: one thread a core, each with sockets of its own.

mod connections;
mod core;
mod cores;
mod proxy;
mod reactor;
mod socket;
mod tcp;
mod udp;

pub use core::Leaving;

pub use cores::{Cores, Options};
pub use socket::{BindError, Sockets};
pub use windrose_log::Tap;
