//! The host's side of an instance: what its imports work on, and its memory limit.

use arrayvec::ArrayVec;
use wasmtime::component::WasmStr;
use wasmtime::{ResourceLimiter, Result};
use windrose_clients::Inquiry;

use crate::fault::Violation;
use crate::{Facts, Level, limits};

/// What the imports read and write during a call.
pub(crate) struct Context {
    pub(crate) inquiry: Inquiry,
    pub(crate) read: Facts,
    /// What the running call began with.
    pub(crate) fuel: u64,
    pub(crate) previous_ttl: u32,
    pub(crate) added_picks: ArrayVec<u32, { limits::PICKS }>,
    /// How many picks the running call may add.
    pub(crate) room: usize,
    pub(crate) now: u64,
    pub(crate) messages: Vec<(Level, String)>,
    /// The running call's last error that was beyond the log's rate. If the call fails, this may
    /// be the panic's message.
    pub(crate) last_words: Option<WasmStr>,
    /// When the log's allowance will be whole again.
    log_debt_until: u64,
    pub(crate) memory_limit: usize,
    memory: usize,
    table_elements: usize,
}

impl Context {
    pub(crate) fn new() -> Self {
        Self {
            inquiry: Inquiry::default(),
            read: Facts::default(),
            fuel: 0,
            previous_ttl: 0,
            added_picks: ArrayVec::new(),
            room: 0,
            now: 0,
            messages: Vec::new(),
            last_words: None,
            log_debt_until: 0,
            memory_limit: limits::BASE_MEMORY,
            memory: 0,
            table_elements: 0,
        }
    }

    /// Prepares for a call that is no decision, in which the facts are 0 or none.
    pub(crate) fn leave_decision(&mut self, now: u64) {
        self.inquiry = Inquiry::default();
        (self.previous_ttl, self.room, self.now) = (0, 0, now);
    }

    pub(crate) fn may_log(&mut self) -> bool {
        let debt_until = self.log_debt_until.max(self.now) + limits::LOG_INTERVAL_MS;
        let allowed = debt_until <= self.now + limits::LOG_BURST * limits::LOG_INTERVAL_MS;
        if allowed {
            self.log_debt_until = debt_until;
        }
        allowed
    }
}

/// Adds a growth to `used`. Refusing by an error, not by `false`, makes the cause show in the
/// fault instead of whatever the guest's allocator would do next.
fn charge(used: &mut usize, growth: usize, limit: usize) -> Result<bool> {
    *used = used.saturating_add(growth);
    if *used > limit { Err(Violation::Memory.into()) } else { Ok(true) }
}

impl ResourceLimiter for Context {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        charge(&mut self.memory, desired.saturating_sub(current), self.memory_limit)
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> Result<bool> {
        charge(&mut self.table_elements, desired.saturating_sub(current), limits::TABLE_ELEMENTS)
    }

    fn instances(&self) -> usize {
        limits::PARTS
    }

    fn tables(&self) -> usize {
        limits::PARTS
    }

    fn memories(&self) -> usize {
        limits::PARTS
    }
}
