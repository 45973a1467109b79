//! One instance of a module. Every call into a policy is made here, and its result checked.

use std::time::Duration;

use wasmtime::component::{ComponentNamedList, InstancePre, Lift, Lower, TypedFunc};
use wasmtime::{Store, UpdateDeadline};

use crate::budget::{CpuClock, PolicyAccount};
use crate::context::Context;
use crate::exports::Exports;
use crate::fault::{Violation, printable};
use crate::wit::State;
use crate::{
    Binding, CallUsage, Decision, Facts, Family, Fault, Level, Picks, Rejection, Role, limits,
};

/// The `binding` of a slot whose `configure` call has not succeeded.
const UNCONFIGURED: u64 = u64::MAX;

/// What an instance has been told about one service. The arrays are indexed by address family.
#[derive(Clone, Copy, Default)]
struct ServiceSlot {
    /// The id of the configured binding, or 0 if the slot has never been used.
    binding: u64,
    /// The version of the pool, or 0 before the first update.
    versions: [u64; 2],
    previous_ttls: [u32; 2],
    /// The id of the last binding that was given this one's state.
    successors: [u64; 2],
    /// The size of the largest pool that memory has been granted for.
    max_endpoints: u32,
    /// Likewise, the length of the longest parameters.
    max_parameter_bytes: u32,
    account: PolicyAccount,
}

/// The limits of one call.
#[derive(Clone, Copy)]
struct CallLimits {
    fuel: u64,
    deadline: Duration,
}

impl CallLimits {
    fn for_setup(fuel: u64, allowance: Duration) -> Self {
        Self { fuel, deadline: limits::setup_deadline(allowance) }
    }

    fn for_handover() -> Self {
        Self::for_setup(limits::SETUP_FUEL, Duration::ZERO)
    }
}

pub(crate) struct Instance {
    store: Store<Context>,
    /// The exports, indexed by role.
    exports: [Option<Exports>; 2],
    slots: Vec<ServiceSlot>,
}

impl Instance {
    pub(crate) fn new(linked: &InstancePre<Context>, slots: usize) -> Result<Self, Rejection> {
        let mut store = Store::new(linked.engine(), Context::new());
        store.limiter(|context| context);
        store.set_hostcall_fuel(limits::MAX_TRANSFER_BYTES);
        store.epoch_deadline_callback(|mut store| {
            if store.data_mut().deadline.has_passed() {
                return Err(Violation::Deadline.into());
            }
            Ok(UpdateDeadline::Continue(1))
        });

        let instance = store
            .set_fuel(limits::SETUP_FUEL)
            .and_then(|()| linked.instantiate(&mut store))
            .map_err(|error| Rejection::Failed(trap_in("start")(error).to_string()))?;

        let select = Exports::find(&mut store, instance, Role::Select)?;
        let ttl = Exports::find(&mut store, instance, Role::Ttl)?;
        if select.is_none() && ttl.is_none() {
            return Err(Rejection::Interface("it exports neither `selection` nor `ttl`".into()));
        }
        Ok(Self { store, exports: [select, ttl], slots: vec![ServiceSlot::default(); slots] })
    }

    /// Gives every call a deadline on this clock.
    pub(crate) fn set_clock(&mut self, clock: Option<CpuClock>) {
        self.store.data_mut().deadline.clock = clock;
    }

    pub(crate) fn reset_log(&mut self) {
        self.store.data_mut().reset_log();
    }

    pub(crate) fn spare_memory(&self) -> usize {
        self.store.data().spare_memory()
    }

    /// Returns whether the instance has been given the binding's settings.
    pub(crate) fn is_configured(&self, binding: &Binding) -> bool {
        let slot = self.slots.get(binding.service_slot.index as usize);
        slot.is_some_and(|slot| slot.binding == binding.id)
    }

    /// Returns the account of the time that a binding's calls have taken.
    #[inline]
    pub(crate) fn account(&mut self, binding: &Binding) -> Option<&mut PolicyAccount> {
        self.slots.get_mut(binding.service_slot.index as usize).map(|slot| &mut slot.account)
    }

    pub(crate) fn has_role(&self, role: Role) -> bool {
        self.exports[role as usize].is_some()
    }

    /// Returns whether the policy exports `save` and `restore` for `role`.
    pub(crate) fn is_stateful(&self, role: Role) -> bool {
        self.exports[role as usize].as_ref().is_some_and(|exports| exports.state.is_some())
    }

    /// Returns the version of the pool that the instance was last given, or 0. If a decision has
    /// a different version, call [`Self::sync`] first.
    #[inline]
    pub(crate) fn pool_version(&self, binding: &Binding, family: Family) -> u64 {
        match self.slots.get(binding.service_slot.index as usize) {
            Some(slot) if slot.binding == binding.id => slot.versions[family as usize],
            _ => 0,
        }
    }

    /// Fills `picks` with one to `wanted` distinct positions in the pool.
    #[inline]
    pub(crate) fn select(
        &mut self,
        binding: &Binding,
        decision: &Decision,
        wanted: u32,
        random: u64,
        picks: &mut Picks,
    ) -> Result<(), Fault> {
        let first = self.decide(binding, decision, wanted, wanted, random)?;

        let pool = decision.pool.endpoints.len();
        picks.clear();
        let mut accept = |position: u32| match u16::try_from(position) {
            Ok(pick) if picks.contains(&pick) => Err(Fault::DuplicatePick(position)),
            Ok(pick) if usize::from(pick) < pool && picks.try_push(pick).is_ok() => Ok(()),
            _ => Err(Fault::PickOutOfRange { position, pool }),
        };
        accept(first)?;
        self.store.data().added_picks.iter().try_for_each(|&position| accept(position))
    }

    /// Returns the TTL for a reply whose first endpoint is `pick`.
    #[inline]
    pub(crate) fn ttl(
        &mut self,
        binding: &Binding,
        decision: &Decision,
        pick: u16,
        random: u64,
    ) -> Result<u32, Fault> {
        self.decide(binding, decision, pick.into(), 1, random)
    }

    /// Returns what the last call used.
    #[inline]
    pub(crate) fn usage(&self) -> CallUsage {
        let context = self.store.data();
        let fuel = context.initial_fuel.saturating_sub(self.store.get_fuel().unwrap_or(0));
        CallUsage { facts_read: context.facts_read, scope: context.lookup.scope(), fuel }
    }

    /// Stores the TTL of a reply for the `reply.previous-ttl` import.
    #[inline]
    pub(crate) fn set_previous_ttl(&mut self, service: u32, family: Family, ttl: u32) {
        if let Some(slot) = self.slots.get_mut(service as usize) {
            slot.previous_ttls[family as usize] = ttl;
        }
    }

    /// Drops the reference to the last decision's client database, which may have been replaced.
    pub(crate) fn release_client_db(&mut self) {
        self.store.data_mut().lookup = Default::default();
    }

    /// Returns the messages that the policy has logged. The caller removes those that it handles.
    #[inline]
    pub(crate) fn messages(&mut self) -> &mut Vec<(Level, String)> {
        &mut self.store.data_mut().messages
    }

    /// Calls `select` or `ttl`, whichever the binding's role requires.
    #[inline]
    fn decide(
        &mut self,
        binding: &Binding,
        decision: &Decision,
        argument: u32,
        wanted: u32,
        random: u64,
    ) -> Result<u32, Fault> {
        let service = binding.service_slot.index;
        let family = decision.family;
        let slot = self.slots.get(service as usize);

        let context = self.store.data_mut();
        context.lookup.begin(decision.client_db, decision.client, decision.lookup_context());
        context.previous_ttl = slot.map_or(0, |slot| slot.previous_ttls[family as usize]);
        context.added_picks.clear();
        context.max_added_picks = wanted.saturating_sub(1) as usize;
        context.now = decision.now;

        let fuel = limits::decision_fuel(decision.pool.endpoints.len(), wanted);
        let limits = CallLimits { fuel, deadline: limits::DECISION_DEADLINE };
        let arguments = (service, family, argument, decision.now, random);
        let decide = &exports_for(&self.exports, binding)?.decide;
        let (result,) = call(&mut self.store, decide, arguments, limits)
            .map_err(trap_in(binding.role.key()))?;
        Ok(result)
    }

    /// Gives the instance a service's current settings and pool.
    ///
    /// This runs at the first query after a change. A change therefore costs a worker nothing for
    /// services that are not queried, and there is no queue of changes that could overflow.
    #[cold]
    pub(crate) fn sync(
        &mut self,
        binding: &Binding,
        decision: &Decision,
        inherited: Option<State>,
    ) -> Result<(), Fault> {
        let service = binding.service_slot.index;
        let family = decision.family;
        if self.slots.len() <= service as usize {
            self.slots.resize(binding.module.service_slots.capacity(), ServiceSlot::default());
        }
        let slot = &mut self.slots[service as usize];
        let exports = exports_for(&self.exports, binding)?;
        let store = &mut self.store;
        let context = store.data_mut();
        context.begin_setup_call(decision.now);

        if slot.binding == 0 {
            context.memory_limit += limits::SERVICE_MEMORY;
        }
        let endpoints = decision.pool.endpoints.len();
        let added_endpoints = endpoints.saturating_sub(slot.max_endpoints as usize);
        // The slot holds one pool for each of the two address families.
        context.memory_limit += added_endpoints * 2 * limits::ENDPOINT_MEMORY;
        slot.max_endpoints = slot.max_endpoints.max(endpoints as u32);
        let parameter_bytes = binding.settings.parameters.len();
        let added_bytes = parameter_bytes.saturating_sub(slot.max_parameter_bytes as usize);
        context.memory_limit += added_bytes * limits::PARAMETER_MEMORY;
        slot.max_parameter_bytes = slot.max_parameter_bytes.max(parameter_bytes as u32);

        if slot.binding != binding.id {
            *slot = ServiceSlot {
                binding: UNCONFIGURED,
                max_endpoints: slot.max_endpoints,
                max_parameter_bytes: slot.max_parameter_bytes,
                ..ServiceSlot::default()
            };
            let configure = exports.configure.typed(&*store).map_err(trap_in("configure"))?;
            let limits = CallLimits::for_setup(
                limits::configure_fuel(parameter_bytes),
                limits::configure_allowance(parameter_bytes),
            );
            let (result,): (Result<(), String>,) =
                call(store, &configure, (service, &binding.settings), limits)
                    .map_err(trap_in("configure"))?;
            result.map_err(|reason| Fault::Refused(printable(&reason)))?;
            slot.binding = binding.id;
        }

        if let Some((state_exports, state)) = exports.state.as_ref().zip(inherited) {
            call(
                store,
                &state_exports.restore,
                (service, family, state),
                CallLimits::for_handover(),
            )
            .map_err(trap_in("restore"))?;
        }

        let update = exports.update.typed::<_, ()>(&*store).map_err(trap_in("update"))?;
        let limits = CallLimits::for_setup(
            limits::update_fuel(endpoints, parameter_bytes),
            limits::update_allowance(binding.module.is_bundled, endpoints),
        );
        call(store, &update, (service, family, decision.pool), limits)
            .map_err(trap_in("update"))?;
        slot.versions[family as usize] = decision.version;
        Ok(())
    }

    /// Returns the state that `binding` passes to `successor`.
    ///
    /// A successor gets the state only once. After a fault it starts without it, because the state
    /// is stale by then and may have caused the fault.
    #[cold]
    pub(crate) fn save(
        &mut self,
        binding: &Binding,
        successor: &Binding,
        decision: &Decision,
    ) -> Result<Option<State>, Fault> {
        let service = binding.service_slot.index;
        let family = decision.family;
        let Some(state_exports) = &exports_for(&self.exports, binding)?.state else {
            return Ok(None);
        };
        if self.pool_version(binding, family) == 0 {
            return Ok(None);
        }

        let last_successor = &mut self.slots[service as usize].successors[family as usize];
        if *last_successor == successor.id {
            return Ok(None);
        }
        *last_successor = successor.id;

        self.store.data_mut().begin_setup_call(decision.now);
        let (state,) = call(
            &mut self.store,
            &state_exports.save,
            (service, family),
            CallLimits::for_handover(),
        )
        .map_err(trap_in("save"))?;
        Ok(state)
    }
}

#[inline]
fn exports_for<'a>(
    by_role: &'a [Option<Exports>; 2],
    binding: &Binding,
) -> Result<&'a Exports, Fault> {
    let missing = || Fault::Refused(Rejection::WrongRole(binding.role).to_string());
    by_role[binding.role as usize].as_ref().ok_or_else(missing)
}

/// Returns a function that turns an error from `export` into a fault.
#[inline]
fn trap_in(export: &'static str) -> impl Fn(wasmtime::Error) -> Fault {
    move |error| Fault::Trap { export, error }
}

#[inline]
fn call<A: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
    store: &mut Store<Context>,
    function: &TypedFunc<A, R>,
    arguments: A,
    CallLimits { fuel, deadline }: CallLimits,
) -> wasmtime::Result<R> {
    let context = store.data_mut();
    context.initial_fuel = fuel;
    context.facts_read = Facts::default();
    context.suppressed_error = None;
    context.deadline.begin_call(deadline);

    store.set_epoch_deadline(1);
    store.set_fuel(fuel)?;
    function.call(&mut *store, arguments).inspect_err(|_| log_suppressed_error(store))
}

/// Logs the last error message of a failed call, even though it exceeded the rate limit.
#[cold]
fn log_suppressed_error(store: &mut Store<Context>) {
    let Some(message) = store.data_mut().suppressed_error.take() else { return };
    let Ok(text) = message.to_str(&*store).map(|text| printable(&text)) else { return };
    store.data_mut().messages.push((Level::Error, text));
}
