//! Tests of the whole query path, from configuration files to reply bytes, without sockets.

mod allocations;
mod check;
mod eligibility;
mod fixture;
mod geography;
mod lookup;
mod packets;
mod policies;
mod protocol;
mod signing;
