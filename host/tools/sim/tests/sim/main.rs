//! Tests of the simulators, and of the bundled policies in them.

mod cache;
mod latency;
mod load;
mod scenarios;
