//! A worker's policy instances, and its handling of their faults.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arrayvec::ArrayVec;

use crate::budget::{Charge, CpuClock, Measurement, WorkerAccount};
use crate::instance::Instance;
use crate::instance_pool::InstancePool;
use crate::runtime::Outbox;
use crate::wit::State;
use crate::{Binding, CallUsage, Decision, Event, Family, Fault, Picks, limits};

/// Extra capacity for modules that are loaded later, so that a query seldom grows the table.
const SPARE_SLOTS: usize = 64;
/// A decision calls at most a live policy and a candidate for each role.
const MAX_CALLS_PER_DECISION: usize = 4;

/// The instance that a worker has taken from a pool.
struct ActiveInstance {
    pool_id: u64,
    pool: Weak<InstancePool>,
    instance: Box<Instance>,
}

/// Runs policies on one worker.
///
/// When a call returns `None`, the caller must use its fallback. Any fault has already been
/// counted and reported.
pub struct Runner {
    /// The instances, indexed by their pool's slot.
    instances: Vec<Option<ActiveInstance>>,
    /// The pool slot and the service slot of each call in the current decision.
    calls: ArrayVec<(u32, u32), MAX_CALLS_PER_DECISION>,
    usage: CallUsage,
    outbox: Arc<Outbox>,
    is_dry_run: bool,
    /// Without a clock, the time of calls is not limited.
    clock: Option<CpuClock>,
    account: WorkerAccount,
}

impl Runner {
    pub(crate) fn new(outbox: Arc<Outbox>, pools: usize) -> Self {
        Self {
            instances: (0..pools + SPARE_SLOTS).map(|_| None).collect(),
            calls: ArrayVec::new(),
            usage: CallUsage::default(),
            outbox,
            is_dry_run: false,
            clock: None,
            account: WorkerAccount::new(0),
        }
    }

    pub(crate) fn with_clock(self, clock: CpuClock, seed: u64) -> Self {
        Self { clock: Some(clock), account: WorkerAccount::new(seed), ..self }
    }

    /// Creates a runner for dry runs, which has no effect on the bindings that it runs. It creates
    /// its own instances, counts no faults, and keeps its events for [`Runner::next_event`].
    pub fn dry_run() -> Self {
        Self { is_dry_run: true, ..Self::new(Arc::default(), 0) }
    }

    /// Returns the oldest unread event of a dry run.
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
        self.run(binding, decision, wanted, |instance| {
            instance.select(binding, decision, wanted, random, picks)
        })
    }

    /// Returns the policy's TTL, which the caller must still clamp.
    #[inline]
    pub fn ttl(
        &mut self,
        binding: &Arc<Binding>,
        decision: &Decision,
        pick: u16,
        random: u64,
    ) -> Option<u32> {
        self.run(binding, decision, 1, |instance| instance.ttl(binding, decision, pick, random))
    }

    /// Returns what the last call of `select` or `ttl` used.
    #[inline]
    pub fn usage(&self) -> CallUsage {
        self.usage
    }

    /// Ends a decision, and gives the reply's final TTL to every policy that took part.
    #[inline]
    pub fn finish(&mut self, family: Family, ttl: u32) {
        while let Some((pool_slot, service_slot)) = self.calls.pop() {
            if let Some(Some(active)) = self.instances.get_mut(pool_slot as usize) {
                active.instance.set_previous_ttl(service_slot, family, ttl);
            }
        }
    }

    /// Releases the instances and client databases that are no longer used. Call it periodically.
    pub fn release_unused(&mut self) {
        for slot in &mut self.instances {
            if let Some(unused) = slot.take_if(|active| active.pool.strong_count() == 0) {
                drop(self.outbox.discarded.push(unused.instance));
            }
            if let Some(active) = slot {
                active.instance.release_client_db();
            }
        }
    }

    /// Makes a decision call, after bringing the binding's instance up to date.
    #[inline]
    fn run<T>(
        &mut self,
        binding: &Arc<Binding>,
        decision: &Decision,
        wanted: u32,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Option<T> {
        self.usage = CallUsage::default();
        if binding.is_in_backoff(decision.now) {
            return None;
        }

        let pool = binding.instance_pool();
        let version = self
            .instance(pool)
            .map_or(0, |instance| instance.pool_version(binding, decision.family));
        if version != decision.version {
            self.sync(binding, pool, decision, version == 0)?;
        }

        let _ = self.calls.try_push((pool.slot.index, binding.service_slot.index));
        let measured = self.begin_measurement(binding, pool);
        let result = self.call_instance(binding, pool, decision.now, call)?;

        let fuel = self.usage.fuel;
        self.instance(pool)?.account(binding)?.record_fuel(fuel, decision.now);
        if let Some((measurement, started)) = measured {
            let endpoints = decision.pool.endpoints.len();
            let allowance = limits::decision_allowance(
                binding.role,
                binding.module.is_bundled,
                endpoints,
                wanted,
            );
            let used =
                self.cpu_time().saturating_sub(started).min(limits::max_decision_charge(fuel));
            self.charge(binding, pool, Charge { used, allowance, measurement }, decision.now)?;
        }
        Some(result)
    }

    /// Decides whether to measure a decision. If so, it also returns the CPU time so far.
    #[inline]
    fn begin_measurement(
        &mut self,
        binding: &Binding,
        pool: &InstancePool,
    ) -> Option<(Measurement, Duration)> {
        let clock = self.clock?;
        let policy = *self.instance(pool)?.account(binding)?;
        self.account.next_measurement(&policy).map(|measurement| (measurement, clock()))
    }

    fn cpu_time(&self) -> Duration {
        self.clock.map_or(Duration::ZERO, |clock| clock())
    }

    /// Charges a call to its policy's budget. Returns `None` if that makes the policy fault.
    #[cold]
    fn charge(
        &mut self,
        binding: &Arc<Binding>,
        pool: &InstancePool,
        charge: Charge,
        now: u64,
    ) -> Option<()> {
        let active = self.instances.get_mut(pool.slot.index as usize)?.as_mut()?;
        if self.account.charge(active.instance.account(binding)?, charge, now) {
            return Some(());
        }
        self.handle_fault(Fault::OverBudget, binding, pool, now);
        None
    }

    #[inline]
    fn instance(&mut self, pool: &InstancePool) -> Option<&mut Instance> {
        let active = self.instances.get_mut(pool.slot.index as usize)?.as_mut()?;
        (active.pool_id == pool.id).then_some(&mut active.instance)
    }

    /// Calls this worker's instance from `pool`, if it has one, and handles its log messages and
    /// any fault.
    #[inline]
    fn call_instance<T>(
        &mut self,
        binding: &Arc<Binding>,
        pool: &InstancePool,
        now: u64,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Option<T> {
        let instance = self.instance(pool)?;
        let result = call(instance);

        let has_messages = !instance.messages().is_empty();
        self.usage = instance.usage();
        if has_messages {
            self.forward_messages(binding, pool);
        }
        result.map_err(|fault| self.handle_fault(fault, binding, pool, now)).ok()
    }

    /// Takes an instance if the worker has none, and gives it the binding's settings and endpoints.
    #[cold]
    fn sync(
        &mut self,
        binding: &Arc<Binding>,
        pool: &Arc<InstancePool>,
        decision: &Decision,
        is_first_call: bool,
    ) -> Option<()> {
        let mut allowance =
            limits::update_allowance(binding.module.is_bundled, decision.pool.endpoints.len());
        if is_first_call {
            allowance += limits::configure_allowance(binding.settings.parameters.len());
        }
        let started = self.cpu_time();

        // Save first, because a fault in `save` may discard the instance that is to restore.
        let inherited =
            if is_first_call { self.predecessor_state(binding, decision) } else { None };
        if self.instance(pool).is_none() {
            self.take_spare(binding, pool);
        }

        self.call_instance(binding, pool, decision.now, |instance| {
            instance.sync(binding, decision, inherited)
        })?;

        let used =
            self.cpu_time().saturating_sub(started).min(allowance + limits::MAX_SETUP_CHARGE);
        let charge = Charge { used, allowance, measurement: Measurement::Exact };
        self.charge(binding, pool, charge, decision.now)
    }

    fn predecessor_state(&mut self, binding: &Binding, decision: &Decision) -> Option<State> {
        let predecessor = binding.predecessor.upgrade()?;
        let save = |instance: &mut Instance| instance.save(&predecessor, binding, decision);
        self.call_instance(&predecessor, predecessor.instance_pool(), decision.now, save)?
    }

    fn take_spare(&mut self, binding: &Binding, pool: &Arc<InstancePool>) {
        let slot = pool.slot.index as usize;
        if self.instances.len() <= slot {
            self.instances.resize_with(slot + SPARE_SLOTS, || None);
        }
        self.discard(pool);

        let spare =
            if self.is_dry_run { binding.module.instantiate().ok() } else { pool.spares.pop() };
        self.instances[slot] = spare.map(|mut instance| {
            instance.set_clock(self.clock);
            ActiveInstance { pool_id: pool.id, pool: Arc::downgrade(pool), instance }
        });
    }

    /// Reports a fault, and discards the instance if that has spoilt it.
    #[cold]
    fn handle_fault(
        &mut self,
        fault: Fault,
        binding: &Arc<Binding>,
        pool: &InstancePool,
        now: u64,
    ) {
        if fault.spoils_instance() {
            self.discard(pool);
        }

        let backoff =
            if self.is_dry_run { Duration::ZERO } else { binding.record_fault(fault.kind(), now) };
        let event = Event::Fault { binding: Arc::clone(binding), fault, backoff };
        drop(self.outbox.events.push(event));

        // This comes last, so that a thread that sees the new count also finds the event.
        self.outbox.faults.fetch_add(1, Ordering::Release);
    }

    fn discard(&mut self, pool: &InstancePool) {
        if let Some(active) = self.instances[pool.slot.index as usize].take() {
            drop(self.outbox.discarded.push(active.instance));
        }
    }

    #[cold]
    fn forward_messages(&mut self, binding: &Arc<Binding>, pool: &InstancePool) {
        let Some(instance) = self.instance(pool) else { return };
        for (level, message) in std::mem::take(instance.messages()) {
            let binding = Arc::clone(binding);
            drop(self.outbox.events.push(Event::Log { binding, level, message }));
        }
    }
}
