//! Assembles the control plane from its subsystems, and starts their tasks.
//!
//! This is the only crate that knows them all. It holds no logic of its own.

#![forbid(unsafe_code)]

mod plane;
#[cfg(test)]
mod simulation;
mod subsystems;
mod tasks;

pub use plane::ControlPlane;
