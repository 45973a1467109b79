//! A core's instances, and what happens when one of them fails.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use crate::instance::Instance;
use crate::runtime::Outbox;
use crate::{Binding, Decision, Event, Family, Fault, Module, Picks};

/// Room for modules loaded later, so that a query seldom has to grow the table.
const SPARE_SLOTS: usize = 64;

struct Held {
    module_id: u64,
    module: Weak<Module>,
    instance: Box<Instance>,
}

/// Runs policies on one core. A method that returns nothing usable leaves the decision to the
/// caller's fallback; the fault has been counted and reported.
pub struct Runner {
    /// By module slot.
    held: Vec<Option<Held>>,
    outbox: Arc<Outbox>,
}

impl Runner {
    pub(crate) fn new(outbox: Arc<Outbox>, modules: usize) -> Self {
        Self { held: (0..modules + SPARE_SLOTS).map(|_| None).collect(), outbox }
    }

    /// Fills `picks` with one to `wanted` distinct positions in the pool.
    #[inline]
    pub fn select(
        &mut self,
        binding: &Arc<Binding>,
        decision: &mut Decision,
        wanted: u32,
        random: u64,
        picks: &mut Picks,
    ) -> Option<()> {
        self.run(binding, decision.now, |it| it.select(binding, decision, wanted, random, picks))
    }

    /// The policy's TTL, not yet clamped.
    #[inline]
    pub fn ttl(
        &mut self,
        binding: &Arc<Binding>,
        decision: &mut Decision,
        pick: u16,
        random: u64,
    ) -> Option<u32> {
        self.run(binding, decision.now, |it| it.ttl(binding, decision, pick, random))
    }

    /// Records the TTL that went out with the decision that `binding` has just taken part in.
    #[inline]
    pub fn note_ttl(&mut self, binding: &Binding, family: Family, ttl: u32) {
        if let Some(Some(held)) = self.held.get_mut(binding.module.slot.number as usize) {
            held.instance.note_ttl(binding, family, ttl);
        }
    }

    /// Gives up the instances of modules that are no longer in use. Call it now and then.
    pub fn sweep(&mut self) {
        for slot in &mut self.held {
            if let Some(held) = slot.take_if(|held| held.module.strong_count() == 0) {
                drop(self.outbox.spent.push(held.instance));
            }
        }
    }

    #[inline]
    fn run<T>(
        &mut self,
        binding: &Arc<Binding>,
        now: u64,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Option<T> {
        if binding.is_resting(now) {
            return None;
        }
        let module = &binding.module;
        let slot = module.slot.number as usize;
        if !matches!(self.held.get(slot), Some(Some(held)) if held.module_id == module.id) {
            self.take_spare(module);
        }
        let instance = &mut self.held.get_mut(slot)?.as_mut()?.instance;
        let result = call(instance);
        if !instance.messages().is_empty() {
            pass_on_messages(instance, binding, &self.outbox);
        }
        result.map_err(|fault| self.handle(fault, binding, now)).ok()
    }

    #[cold]
    fn take_spare(&mut self, module: &Arc<Module>) {
        let slot = module.slot.number as usize;
        if self.held.len() <= slot {
            self.held.resize_with(slot + SPARE_SLOTS, || None);
        }
        self.discard(slot);
        self.held[slot] = module.spares.pop().map(|instance| Held {
            module_id: module.id,
            module: Arc::downgrade(module),
            instance,
        });
    }

    /// A trap poisons the whole instance, and after a bad pick its state is suspect too.
    #[cold]
    fn handle(&mut self, fault: Fault, binding: &Arc<Binding>, now: u64) {
        self.discard(binding.module.slot.number as usize);
        self.outbox.faults.fetch_add(1, Ordering::Relaxed);
        let pause = binding.strike(fault.kind(), now);
        drop(self.outbox.events.push(Event::Fault { binding: Arc::clone(binding), fault, pause }));
    }

    fn discard(&mut self, slot: usize) {
        if let Some(held) = self.held[slot].take() {
            drop(self.outbox.spent.push(held.instance));
        }
    }
}

#[cold]
fn pass_on_messages(instance: &mut Instance, binding: &Arc<Binding>, outbox: &Outbox) {
    for (level, message) in instance.messages().drain(..) {
        drop(outbox.events.push(Event::Log { binding: Arc::clone(binding), level, message }));
    }
}
