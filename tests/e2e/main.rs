//! Runs the real binary beside real programs. With `IO_URING=blocked` every server is started
//! under a seccomp filter like Docker's, and so serves from plain threads.

mod rig;

mod access;
mod admin;
mod agents;
mod authoring;
mod cache_simulator;
mod check_types;
mod checks;
mod colouring;
mod dashboard;
mod demand;
mod explain;
mod faults;
mod fleet;
mod fleet_changes;
mod fleet_clients;
mod fleet_history;
mod fleet_network;
mod forwarding;
mod geography;
mod history;
mod interception;
mod journey;
mod latency;
mod logs;
mod metrics;
mod network;
mod openapi;
mod operating;
mod page_check;
mod partitions;
mod persistence;
mod policies;
mod prediction;
mod protocol;
mod reflection;
mod resolver;
mod simulator;
mod steering;
mod swaps;
mod tcp;
mod tiers;
mod trials;
mod usage;
