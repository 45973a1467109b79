//! The most that a configuration may hold.

use std::time::Duration;

pub const FILE_BYTES: usize = 64 << 20;
pub const ZONES: usize = 250_000;
pub const SERVICES: usize = 100_000;
/// In one service, its fallback included.
pub const ENDPOINTS: usize = 1_000;
pub const ANSWERS: u32 = 64;
pub const THREADS: u32 = 1_024;
pub const WEIGHT: u32 = 1_000_000;
/// One policy's parameters, as JSON.
pub const PARAMETER_BYTES: usize = 256 << 10;
/// A bundle of certificates.
pub const CA_FILE_BYTES: usize = 4 << 20;
/// Client groups in the table of latency, or of persistence.
pub const GROUPS: u32 = 50_000_000;
pub const LATENCY_FIGURES: usize = 1_000_000_000;
/// For one endpoint.
pub const SPARES: usize = 128;
/// The bounds of a check's interval and timeout.
pub const SHORTEST_CHECK_TIME: Duration = Duration::from_millis(10);
pub const LONGEST_CHECK_TIME: Duration = Duration::from_secs(3600);
