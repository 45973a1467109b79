//! Resource limits for policies. One unit of fuel is about one instruction.
//!
//! Every call runs on a worker that has queries waiting, so these limits bound how long a policy
//! can block it. They grow with the amount of work that the operator has configured.

use std::time::Duration;

use crate::Role;

/// The size of a `.wasm` file.
pub const MAX_MODULE_BYTES: usize = 8 << 20;

/// The number of picks in one reply.
pub const MAX_PICKS: usize = 64;

/// The fuel for a module's start function, and for `save` and `restore`.
pub(crate) const SETUP_FUEL: u64 = 20_000_000;

/// Returns the fuel for one call of `configure`, with parameters of this many bytes.
pub(crate) fn configure_fuel(parameter_bytes: usize) -> u64 {
    SETUP_FUEL + 4_000 * parameter_bytes as u64
}

/// Returns the fuel for one call of `update`.
pub(crate) fn update_fuel(endpoints: usize, parameter_bytes: usize) -> u64 {
    5_000_000 + 20_000 * endpoints as u64 + 400 * parameter_bytes as u64
}

/// Returns the fuel for one call of `select` or `ttl`.
#[inline]
pub(crate) fn decision_fuel(endpoints: usize, wanted: u32) -> u64 {
    200_000 + 1_000 * endpoints as u64 * u64::from(wanted)
}

/// What each allowance of CPU time includes for our own side of the call, where that is not
/// optimised.
const UNOPTIMISED_US: u64 = if cfg!(debug_assertions) { 40 } else { 0 };

/// Returns the CPU time that a decision may take without drawing on its policy's share.
///
/// What a bundled policy takes follows from its service's configuration alone, so its allowance
/// grows with that and has no ceiling.
pub(crate) fn decision_allowance(
    role: Role,
    is_bundled: bool,
    endpoints: usize,
    wanted: u32,
) -> Duration {
    let work = endpoints as u64 * u64::from(wanted);
    let nanoseconds = match role {
        _ if is_bundled => 20_000 + 200 * work,
        Role::Select => (10_000 + 25 * work).min(15_000),
        Role::Ttl => 3_000,
    };
    Duration::from_nanos(nanoseconds + 1_000 * UNOPTIMISED_US)
}

/// Returns the same for `update`.
pub(crate) fn update_allowance(is_bundled: bool, endpoints: usize) -> Duration {
    let per_endpoint_us = if is_bundled { 10 } else { 2 };
    Duration::from_micros((per_endpoint_us + UNOPTIMISED_US) * (25 + endpoints as u64))
}

/// Returns the same for `configure`, with the handover of state.
pub(crate) fn configure_allowance(parameter_bytes: usize) -> Duration {
    Duration::from_micros(1_000 + 2 * parameter_bytes as u64)
}

/// The share of a worker's time that one policy of one service may take beyond its allowances: 5%.
pub(crate) const POLICY_SHARE_NS_PER_MS: u32 = 50_000;
/// How far a policy may run ahead of its share.
pub(crate) const BURST_NS: u32 = 50_000_000;
/// The share of all policies together: 10%.
pub(crate) const WORKER_SHARE_NS_PER_MS: u64 = 100_000;
/// How far all policies together may run ahead of that.
pub(crate) const WORKER_BURST_NS: u64 = 100_000_000;

/// A decision that uses more fuel than this may be too slow to be left to sampling.
pub(crate) const HEAVY_FUEL: u64 = 10_000;

/// Returns the most CPU time that a decision which used this much fuel is charged. No instruction
/// takes longer than a cache miss, so the rest went to an interrupt or to the hypervisor.
pub(crate) fn max_decision_charge(fuel: u64) -> Duration {
    Duration::from_nanos(300_000 + 200 * fuel)
}

/// The most that bringing an instance up to date is charged beyond its allowance, so that it takes
/// more than one such call to fault.
pub(crate) const MAX_SETUP_CHARGE: Duration = Duration::from_nanos(BURST_NS as u64 * 3 / 4);

/// How often [`crate::Ticker::tick`] is to be called.
pub const TICK: Duration = Duration::from_millis(10);

/// The CPU time at which a single decision is ended.
pub(crate) const DECISION_DEADLINE: Duration = Duration::from_millis(30);

/// Returns the CPU time at which any other call with this allowance is ended.
pub(crate) fn setup_deadline(allowance: Duration) -> Duration {
    Duration::from_millis(100) + 2 * allowance
}

/// Returns the memory that a module's code and its new instances may take together, in bytes.
pub(crate) fn module_memory(workers: usize) -> u64 {
    (4 * workers as u64).max(100) << 20
}

/// The memory limit of an instance that has no services yet.
pub(crate) const BASE_MEMORY: usize = 32 << 20;
/// The extra memory for each service that an instance is configured for.
pub(crate) const SERVICE_MEMORY: usize = 16 << 10;
/// The extra memory for each byte of a service's parameters.
pub(crate) const PARAMETER_MEMORY: usize = 32;
/// The extra memory for each endpoint in each of a service's pools.
pub(crate) const ENDPOINT_MEMORY: usize = 1 << 10;

/// The number of a module's bindings that can be isolated individually. Further ones share the last
/// pool, so that ten thousand services with the same fault do not need ten thousand instances.
pub(crate) const MAX_ISOLATED_POOLS: u64 = 16;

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
