//! What a policy may spend. One unit of fuel is about one instruction.
//!
//! Every call runs on a core that has queries waiting, so these bound how long a policy can
//! hold that core, and they grow with the work that the operator has asked for.

/// The size of a `.wasm` file. Compiling takes about a second for each megabyte.
pub const MODULE_BYTES: usize = 8 << 20;

/// The most picks that a reply can hold.
pub const PICKS: usize = 64;

/// For a module's start function, and for `configure`, `save` and `restore`.
pub(crate) const SETUP_FUEL: u64 = 20_000_000;

pub(crate) fn update_fuel(endpoints: usize) -> u64 {
    5_000_000 + 20_000 * endpoints as u64
}

pub(crate) fn decision_fuel(endpoints: usize, wanted: u32) -> u64 {
    200_000 + 1_000 * endpoints as u64 * u64::from(wanted)
}

/// An instance's memory is this, plus the two below for what it has been asked to hold.
pub(crate) const BASE_MEMORY: usize = 32 << 20;
pub(crate) const SERVICE_MEMORY: usize = 16 << 10;
pub(crate) const ENDPOINT_MEMORY: usize = 1 << 10;

/// How many of a module's bindings can each be isolated by itself. Further ones share with the
/// last, since ten thousand services that fail alike must not mean ten thousand instances.
pub(crate) const WARDS: usize = 16;

/// Across all of an instance's tables.
pub(crate) const TABLE_ELEMENTS: usize = 20_000;

/// Core instances, memories and tables in one component, each.
pub(crate) const PARTS: usize = 16;

/// Well inside the 2 MiB of a Rust thread.
pub(crate) const STACK_BYTES: usize = 512 << 10;

/// The most that one call may hand to the host.
pub(crate) const TRANSFER_BYTES: usize = 1 << 20;

/// A log message or a refusal is cut to this many characters.
pub(crate) const MESSAGE_CHARS: usize = 500;

/// An instance may log this many messages at once, and then one an interval.
pub(crate) const LOG_BURST: u64 = 20;
pub(crate) const LOG_INTERVAL_MS: u64 = 200;

/// A faulting policy rests this long, doubling with each further fault up to the maximum.
pub(crate) const FIRST_PAUSE_MS: u64 = 1_000;
pub(crate) const LONGEST_PAUSE_MS: u64 = 60_000;
