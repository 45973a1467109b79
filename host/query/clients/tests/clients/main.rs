//! Tests of the client database.

mod lookup;
mod probe_targets;
