//! Building blocks for tests and benchmarks: temporary files, child processes and DNS queries. All
//! traffic stays on loopback.
//!
//! Any crate may use this one in its tests, so it must not depend on the control plane, the query
//! path or wasmtime.

#![forbid(unsafe_code)]

pub mod arbitrary;
mod growth;
mod mmdb;
mod ports;
mod process;
mod query;
mod test_dir;
mod udp;
mod wait;
pub mod wasm;

pub use growth::assert_no_steady_growth;
pub use mmdb::{city, mmdb};
pub use ports::free_port;
pub use process::Process;
pub use query::TestQuery;
pub use test_dir::{TestDir, ZONE_HEAD};
pub use udp::{PendingQuery, exchange};
pub use wait::{TEST_TIMEOUT, wait_until};

/// Asserts that a text contains each of the given strings, and prints the text if it does not.
#[macro_export]
macro_rules! assert_contains {
    ($text:expr, $($part:expr),+ $(,)?) => {{
        let text = &$text;
        $(assert!(text.contains($part), "{:?} is not in:\n{text}", $part);)+
    }};
}
