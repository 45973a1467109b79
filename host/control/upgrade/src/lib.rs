//! Upgrades in place: hands the running server over to a new process.

#![forbid(unsafe_code)]

mod handoff;
mod upgrade;

pub use handoff::Inheritance;
pub use upgrade::HotUpgrade;
