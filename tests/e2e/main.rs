//! Runs the real binary beside real programs. With `IO_URING=blocked` every server is started
//! under a seccomp filter like Docker's, and so serves from plain threads.

mod rig;

mod admin;
mod authoring;
mod checks;
mod explain;
mod faults;
mod history;
mod journey;
mod metrics;
mod operating;
mod policies;
mod protocol;
mod resolver;
mod steering;
mod swaps;
mod tcp;
mod trials;
