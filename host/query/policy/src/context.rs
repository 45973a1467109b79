//! The host state of an instance: the data that its imports use, and its resource limits.

use arrayvec::ArrayVec;
use wasmtime::component::WasmStr;
use wasmtime::{ResourceLimiter, Result};
use windrose_clients::ClientLookup;

use crate::deadline::Deadline;
use crate::fault::Violation;
use crate::{Facts, Level, limits};

/// The data that the imports read and write during a call.
pub(crate) struct Context {
    pub(crate) lookup: ClientLookup,
    pub(crate) facts_read: Facts,
    /// The fuel that the current call started with.
    pub(crate) initial_fuel: u64,
    pub(crate) deadline: Deadline,
    pub(crate) previous_ttl: u32,
    pub(crate) added_picks: ArrayVec<u32, { limits::MAX_PICKS }>,
    /// The number of picks that the current call may add.
    pub(crate) max_added_picks: usize,
    pub(crate) now: u64,
    pub(crate) messages: Vec<(Level, String)>,
    /// The current call's last error message that the rate limit suppressed. If the call traps,
    /// this may be its panic message.
    pub(crate) suppressed_error: Option<WasmStr>,
    /// The time at which the log's token bucket will be full again.
    log_bucket_full_at: u64,
    pub(crate) memory_limit: usize,
    memory: usize,
    table_elements: usize,
}

impl Context {
    pub(crate) fn new() -> Self {
        Self {
            lookup: ClientLookup::default(),
            facts_read: Facts::default(),
            initial_fuel: 0,
            deadline: Deadline::default(),
            previous_ttl: 0,
            added_picks: ArrayVec::new(),
            max_added_picks: 0,
            now: 0,
            messages: Vec::new(),
            suppressed_error: None,
            log_bucket_full_at: 0,
            memory_limit: limits::BASE_MEMORY,
            memory: 0,
            table_elements: 0,
        }
    }

    /// Prepares for a call that is not a decision, in which every fact is zero or absent.
    pub(crate) fn begin_setup_call(&mut self, now: u64) {
        self.lookup = ClientLookup::default();
        self.previous_ttl = 0;
        self.max_added_picks = 0;
        self.now = now;
    }

    /// Returns by how many bytes the linear memories may still grow.
    pub(crate) fn spare_memory(&self) -> usize {
        self.memory_limit.saturating_sub(self.memory)
    }

    /// Forgets the messages so far, and allows a whole burst again.
    pub(crate) fn reset_log(&mut self) {
        self.messages.clear();
        self.log_bucket_full_at = 0;
    }

    /// Returns whether the rate limit allows one more log message, and counts it if so.
    pub(crate) fn take_log_token(&mut self) -> bool {
        let full_at = self.log_bucket_full_at.max(self.now) + limits::LOG_INTERVAL_MS;
        let is_allowed = full_at <= self.now + limits::LOG_BURST * limits::LOG_INTERVAL_MS;
        if is_allowed {
            self.log_bucket_full_at = full_at;
        }
        is_allowed
    }
}

/// Adds `growth` to `used`. Exceeding the limit is an error instead of `Ok(false)`, so that the
/// fault names the cause instead of whatever the guest's allocator would do next.
fn charge(used: &mut usize, growth: usize, limit: usize) -> Result<bool> {
    *used = used.saturating_add(growth);
    if *used > limit { Err(Violation::Memory.into()) } else { Ok(true) }
}

impl ResourceLimiter for Context {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        charge(&mut self.memory, desired.saturating_sub(current), self.memory_limit)
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        charge(
            &mut self.table_elements,
            desired.saturating_sub(current),
            limits::MAX_TABLE_ELEMENTS,
        )
    }

    fn instances(&self) -> usize {
        limits::MAX_CORE_ITEMS
    }

    fn tables(&self) -> usize {
        limits::MAX_CORE_ITEMS
    }

    fn memories(&self) -> usize {
        limits::MAX_CORE_ITEMS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_allows_a_burst_and_then_one_message_per_interval() {
        let mut context = Context::new();
        let mut allowed_at = |now| {
            context.now = now;
            (0..100).filter(|_| context.take_log_token()).count() as u64
        };

        assert_eq!(allowed_at(0), limits::LOG_BURST);
        assert_eq!(allowed_at(limits::LOG_INTERVAL_MS - 1), 0);
        assert_eq!(allowed_at(limits::LOG_INTERVAL_MS), 1);
    }
}
