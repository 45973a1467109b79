//! Resource limits for policies. One unit of fuel is about one instruction.
//!
//! Every call runs on a worker that has queries waiting, so these limits bound how long a policy
//! can block it. They grow with the amount of work that the operator has configured.

/// The size of a `.wasm` file. Compiling takes about a second per megabyte.
pub const MAX_MODULE_BYTES: usize = 8 << 20;

/// The number of picks in one reply.
pub const MAX_PICKS: usize = 64;

/// The fuel for a module's start function, and for `configure`, `save` and `restore`.
pub(crate) const SETUP_FUEL: u64 = 20_000_000;

/// Returns the fuel for one call of `update`.
pub(crate) fn update_fuel(endpoints: usize) -> u64 {
    5_000_000 + 20_000 * endpoints as u64
}

/// Returns the fuel for one call of `select` or `ttl`.
#[inline]
pub(crate) fn decision_fuel(endpoints: usize, wanted: u32) -> u64 {
    200_000 + 1_000 * endpoints as u64 * u64::from(wanted)
}

/// The memory limit of an instance that has no services yet.
pub(crate) const BASE_MEMORY: usize = 32 << 20;
/// The extra memory for each service that an instance is configured for.
pub(crate) const SERVICE_MEMORY: usize = 16 << 10;
/// The extra memory for each endpoint in each of a service's pools.
pub(crate) const ENDPOINT_MEMORY: usize = 1 << 10;

/// The number of a module's bindings that can be isolated individually. Further ones share the last
/// pool, so that ten thousand services with the same fault do not need ten thousand instances.
pub(crate) const MAX_ISOLATED_POOLS: usize = 16;

/// The number of elements in all of an instance's tables together.
pub(crate) const MAX_TABLE_ELEMENTS: usize = 20_000;

/// The number of core instances in one component, and likewise of memories and of tables.
pub(crate) const MAX_CORE_ITEMS: usize = 16;

/// The WebAssembly stack size, which is well within the 2 MiB of a Rust thread.
pub(crate) const MAX_STACK_BYTES: usize = 512 << 10;

/// The amount of data that one call may pass to the host.
pub(crate) const MAX_TRANSFER_BYTES: usize = 1 << 20;

/// The length to which a log message or an error from a policy is truncated.
pub(crate) const MAX_MESSAGE_CHARS: usize = 500;

/// An instance may log this many messages at once, and then one per interval.
pub(crate) const LOG_BURST: u64 = 20;
pub(crate) const LOG_INTERVAL_MS: u64 = 200;

/// The backoff after a policy's first fault. It doubles with each further fault, up to the maximum.
pub(crate) const INITIAL_BACKOFF_MS: u64 = 1_000;
pub(crate) const MAX_BACKOFF_MS: u64 = 60_000;
