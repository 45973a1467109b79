//! Runs the real binary beside real programs. With `IO_URING=blocked` every server is started
//! under a seccomp filter like Docker's, and so serves from plain threads.

mod access;
mod dashboard;
mod fleet_history;
mod logs;
mod openapi;
mod page_check;
mod rig;
mod usage;

mod admin;
mod agents;
mod authoring;
mod check_types;
mod checks;
mod colouring;
mod demand;
mod explain;
mod faults;
mod fleet;
mod fleet_changes;
mod fleet_clients;
mod fleet_network;
mod geography;
mod history;
mod journey;
mod latency;
mod metrics;
mod network;
mod operating;
mod partitions;
mod persistence;
mod policies;
mod protocol;
mod reflection;
mod resolver;
mod simulator;
mod steering;
mod swaps;
mod tcp;
mod tiers;
mod trials;
