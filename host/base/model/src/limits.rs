//! The most that a configuration may hold.

/// The size of a configuration file or a zone file.
pub const FILE_BYTES: usize = 64 << 20;
pub const ZONES: usize = 250_000;
pub const SERVICES: usize = 100_000;
/// The endpoints of one service, including its fallback endpoints.
pub const ENDPOINTS: usize = 1_000;
/// The endpoints in one answer.
pub const ANSWERS: u32 = 64;
pub const THREADS: u32 = 1_024;
pub const WEIGHT: u32 = 1_000_000;
/// The size of one policy's parameters, as JSON.
pub const PARAMETER_BYTES: usize = 256 << 10;
/// The size of a bundle of certificates.
pub const CA_FILE_BYTES: usize = 4 << 20;
/// The total size of the CA files and secrets that a configuration names, each as often as it does.
pub const INCLUDED_BYTES: usize = 256 << 20;
/// The client groups in the latency table, or in the affinity table.
pub const GROUPS: u32 = 50_000_000;
/// The values in the latency table, which take 8 bytes each.
pub const LATENCY_VALUES: usize = 1_000_000_000;
/// The spare addresses of one endpoint.
pub const SPARES: usize = 128;
/// The upstream resolvers of one forwarded domain.
pub const UPSTREAMS: usize = 16;
/// The cookie secrets. Each costs one hash for every cookie that the server did not issue.
pub const COOKIE_SECRETS: usize = 3;
