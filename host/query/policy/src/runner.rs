//! A core's instances, and what happens when one of them fails.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arrayvec::ArrayVec;

use crate::instance::Instance;
use crate::runtime::Outbox;
use crate::stock::Stock;
use crate::wit::State;
use crate::{Binding, Decision, Event, Family, Fault, Picks, Usage};

/// Room for modules loaded later, so that a query seldom has to grow the table.
const SPARE_SLOTS: usize = 64;
/// A live policy and a candidate for each role.
const CALLS_A_DECISION: usize = 4;

struct Held {
    stock_id: u64,
    stock: Weak<Stock>,
    instance: Box<Instance>,
}

/// Runs policies on one core. A method that returns nothing usable leaves the decision to the
/// caller's fallback; the fault has been counted and reported.
pub struct Runner {
    /// By the slots of their stocks.
    held: Vec<Option<Held>>,
    /// The slots and seats that have taken part in the decision in hand.
    called: ArrayVec<(u32, u32), CALLS_A_DECISION>,
    usage: Usage,
    outbox: Arc<Outbox>,
    is_rehearsal: bool,
}

impl Runner {
    pub(crate) fn new(outbox: Arc<Outbox>, stocks: usize) -> Self {
        let held = (0..stocks + SPARE_SLOTS).map(|_| None).collect();
        let (called, usage) = Default::default();
        Self { held, called, usage, outbox, is_rehearsal: false }
    }

    /// A runner that leaves no mark on the bindings that it runs. It builds instances of its own,
    /// counts no fault, and keeps its events for [`Runner::next_event`].
    pub fn rehearsal() -> Self {
        Self { is_rehearsal: true, ..Self::new(Arc::default(), 0) }
    }

    /// The oldest unread event of a rehearsal.
    pub fn next_event(&self) -> Option<Event> {
        self.outbox.next_event()
    }

    /// Fills `picks` with one to `wanted` distinct positions in the pool.
    #[inline]
    pub fn select(
        &mut self,
        binding: &Arc<Binding>,
        decision: &Decision,
        wanted: u32,
        random: u64,
        picks: &mut Picks,
    ) -> Option<()> {
        self.run(binding, decision, |it| it.select(binding, decision, wanted, random, picks))
    }

    /// The policy's TTL, not yet clamped.
    #[inline]
    pub fn ttl(
        &mut self,
        binding: &Arc<Binding>,
        decision: &Decision,
        pick: u16,
        random: u64,
    ) -> Option<u32> {
        self.run(binding, decision, |it| it.ttl(binding, decision, pick, random))
    }

    /// What the last `select` or `ttl` has used.
    #[inline]
    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// Ends a decision, with the TTL that goes out.
    #[inline]
    pub fn finish(&mut self, family: Family, ttl: u32) {
        while let Some((slot, seat)) = self.called.pop() {
            if let Some(Some(held)) = self.held.get_mut(slot as usize) {
                held.instance.note_ttl(seat, family, ttl);
            }
        }
    }

    /// Gives up the instances that are no longer in use. Call it now and then.
    pub fn sweep(&mut self) {
        for slot in &mut self.held {
            if let Some(held) = slot.take_if(|held| held.stock.strong_count() == 0) {
                drop(self.outbox.spent.push(held.instance));
            }
            slot.iter_mut().for_each(|held| held.instance.rest());
        }
    }

    #[inline]
    fn run<T>(
        &mut self,
        binding: &Arc<Binding>,
        decision: &Decision,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Option<T> {
        self.usage = Usage::default();
        if binding.is_resting(decision.now) {
            return None;
        }
        let stock = binding.stock();
        let version = self.instance(stock).map_or(0, |it| it.version(binding, decision.family));
        if version != decision.version {
            self.catch_up(binding, stock, decision, version == 0)?;
        }
        let _ = self.called.try_push((stock.slot.number, binding.seat.number));
        self.guard(binding, stock, decision.now, call)
    }

    #[inline]
    fn instance(&mut self, stock: &Stock) -> Option<&mut Instance> {
        let held = self.held.get_mut(stock.slot.number as usize)?.as_mut()?;
        (held.stock_id == stock.id).then_some(&mut held.instance)
    }

    /// Calls the stock's instance, if this core has one, and deals with what comes of it.
    #[inline]
    fn guard<T>(
        &mut self,
        binding: &Arc<Binding>,
        stock: &Stock,
        now: u64,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Option<T> {
        let instance = self.instance(stock)?;
        let result = call(instance);
        let (usage, has_messages) = (instance.usage(), !instance.messages().is_empty());
        self.usage = usage;
        if has_messages {
            self.pass_on_messages(binding, stock);
        }
        result.map_err(|fault| self.handle(fault, binding, stock, now)).ok()
    }

    #[cold]
    fn catch_up(
        &mut self,
        binding: &Arc<Binding>,
        stock: &Arc<Stock>,
        decision: &Decision,
        is_first: bool,
    ) -> Option<()> {
        // This comes first, as a fault in `save` may cost the very instance that is to inherit.
        let inherited = is_first.then(|| self.inheritance(binding, decision)).flatten();
        if self.instance(stock).is_none() {
            self.take_spare(binding, stock);
        }
        self.guard(binding, stock, decision.now, |it| it.catch_up(binding, decision, inherited))
    }

    fn inheritance(&mut self, heir: &Binding, decision: &Decision) -> Option<State> {
        let earlier = heir.predecessor.upgrade()?;
        let save = |it: &mut Instance| it.save(&earlier, heir, decision);
        self.guard(&earlier, earlier.stock(), decision.now, save)?
    }

    fn take_spare(&mut self, binding: &Binding, stock: &Arc<Stock>) {
        let slot = stock.slot.number as usize;
        if self.held.len() <= slot {
            self.held.resize_with(slot + SPARE_SLOTS, || None);
        }
        self.discard(stock);
        let spare =
            if self.is_rehearsal { binding.module.instantiate().ok() } else { stock.spares.pop() };
        let held = |instance| Held { stock_id: stock.id, stock: Arc::downgrade(stock), instance };
        self.held[slot] = spare.map(held);
    }

    /// A trap poisons the whole instance, and after a bad pick its state is suspect too.
    #[cold]
    fn handle(&mut self, fault: Fault, binding: &Arc<Binding>, stock: &Stock, now: u64) {
        self.discard(stock);
        let pause =
            if self.is_rehearsal { Duration::ZERO } else { binding.strike(fault.kind(), now) };
        drop(self.outbox.events.push(Event::Fault { binding: Arc::clone(binding), fault, pause }));
        // Last, so that whoever sees the count move finds the rest.
        self.outbox.faults.fetch_add(1, Ordering::Release);
    }

    fn discard(&mut self, stock: &Stock) {
        if let Some(held) = self.held[stock.slot.number as usize].take() {
            drop(self.outbox.spent.push(held.instance));
        }
    }

    #[cold]
    fn pass_on_messages(&mut self, binding: &Arc<Binding>, stock: &Stock) {
        let messages = self.instance(stock).map(|it| std::mem::take(it.messages()));
        for (level, message) in messages.into_iter().flatten() {
            let binding = Arc::clone(binding);
            drop(self.outbox.events.push(Event::Log { binding, level, message }));
        }
    }
}
