//! The host's side of an instance: its imports and its memory limit.

use arrayvec::ArrayVec;
use wasmtime::component::{HasSelf, Linker, WasmStr};
use wasmtime::{ResourceLimiter, Result, StoreContextMut};

use crate::fault::{Violation, printable};
use crate::limits;
use crate::wit::client::{GroupDemand, RoundTrip};
use crate::wit::{self, Level, Location};

/// What the imports read and write during a call.
pub(crate) struct Context {
    /// The client group's key; none outside a decision.
    pub(crate) group: Option<u64>,
    pub(crate) read_group: bool,
    pub(crate) previous_ttl: u32,
    pub(crate) added_picks: ArrayVec<u32, { limits::PICKS }>,
    /// How many picks the running call may add.
    pub(crate) room: usize,
    pub(crate) now: u64,
    pub(crate) messages: Vec<(Level, String)>,
    /// When the log's allowance will be whole again.
    log_debt_until: u64,
    pub(crate) memory_limit: usize,
    memory: usize,
    table_elements: usize,
}

impl Context {
    pub(crate) fn new() -> Self {
        Self {
            group: None,
            read_group: false,
            previous_ttl: 0,
            added_picks: ArrayVec::new(),
            room: 0,
            now: 0,
            messages: Vec::new(),
            log_debt_until: 0,
            memory_limit: limits::BASE_MEMORY,
            memory: 0,
            table_elements: 0,
        }
    }

    pub(crate) fn link(linker: &mut Linker<Self>) -> Result<()> {
        wit::client::add_to_linker::<_, HasSelf<_>>(linker, |context| context)?;
        wit::reply::add_to_linker::<_, HasSelf<_>>(linker, |context| context)?;
        // Linked by hand, because generated code would copy every message before we could drop it.
        let write = |mut store: StoreContextMut<Self>, (level, message): (Level, WasmStr)| {
            if store.data_mut().may_log() {
                let message = printable(&message.to_str(&store)?);
                store.data_mut().messages.push((level, message));
            }
            Ok(())
        };
        let log = format!("{}/log@{}", wit::PACKAGE, wit::VERSION);
        linker.instance(&log)?.func_wrap("write", write)
    }

    fn may_log(&mut self) -> bool {
        let debt_until = self.log_debt_until.max(self.now) + limits::LOG_INTERVAL_MS;
        let allowed = debt_until <= self.now + limits::LOG_BURST * limits::LOG_INTERVAL_MS;
        if allowed {
            self.log_debt_until = debt_until;
        }
        allowed
    }
}

/// The server has no source of location, latency or demand, so those facts are unknown for
/// every client alike, and reading them leaves the scope as it is.
impl wit::client::Host for Context {
    fn group(&mut self) -> Result<u64> {
        self.read_group = true;
        Ok(self.group.unwrap_or(0))
    }

    fn location(&mut self) -> Result<Option<Location>> {
        Ok(None)
    }

    fn country(&mut self) -> Result<Option<u16>> {
        Ok(None)
    }

    fn continent(&mut self) -> Result<Option<u16>> {
        Ok(None)
    }

    fn asn(&mut self) -> Result<Option<u32>> {
        Ok(None)
    }

    fn latency(&mut self, _site: u32) -> Result<Option<RoundTrip>> {
        Ok(None)
    }

    fn demand(&mut self) -> Result<Option<GroupDemand>> {
        Ok(None)
    }
}

impl wit::reply::Host for Context {
    fn add_pick(&mut self, position: u32) -> Result<()> {
        if self.added_picks.len() >= self.room || self.added_picks.try_push(position).is_err() {
            return Err(Violation::SurplusPick.into());
        }
        Ok(())
    }

    fn previous_ttl(&mut self) -> Result<u32> {
        Ok(self.previous_ttl)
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
