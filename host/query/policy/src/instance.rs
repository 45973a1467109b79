//! One running copy of a module. Every call into a policy, and every check of what it returns,
//! is made here.

use wasmtime::Store;
use wasmtime::component::{ComponentNamedList, InstancePre, Lift, Lower, TypedFunc};

use crate::context::Context;
use crate::exports::Exports;
use crate::fault::printable;
use crate::wit::State;
use crate::{
    Binding, Decision, Facts, Family, Fault, Level, Picks, Rejection, Role, Usage, limits,
};

/// What this instance has been told about a service.
#[derive(Clone, Copy, Default)]
struct Seat {
    binding: u64,
    /// By family; 0 before the first update.
    versions: [u64; 2],
    previous_ttls: [u32; 2],
    /// The last binding that was given each family's state.
    heirs: [u64; 2],
    /// The largest pool that memory has been granted for.
    endpoints: u32,
}

pub(crate) struct Instance {
    store: Store<Context>,
    exports: [Option<Exports>; 2],
    seats: Vec<Seat>,
}

impl Instance {
    pub(crate) fn new(linked: &InstancePre<Context>, seats: usize) -> Result<Self, Rejection> {
        let mut store = Store::new(linked.engine(), Context::new());
        store.limiter(|context| context);
        store.set_hostcall_fuel(limits::TRANSFER_BYTES);
        let instance = store
            .set_fuel(limits::SETUP_FUEL)
            .and_then(|()| linked.instantiate(&mut store))
            .map_err(|error| Rejection::Failed(trap("start")(error).to_string()))?;
        let select = Exports::find(&mut store, instance, Role::Select)?;
        let ttl = Exports::find(&mut store, instance, Role::Ttl)?;
        if select.is_none() && ttl.is_none() {
            return Err(Rejection::Interface("it exports neither `selection` nor `ttl`".into()));
        }
        Ok(Self { store, exports: [select, ttl], seats: vec![Seat::default(); seats] })
    }

    pub(crate) fn has(&self, role: Role) -> bool {
        self.exports[role as usize].is_some()
    }

    pub(crate) fn takes_state(&self, role: Role) -> bool {
        self.exports[role as usize].as_ref().is_some_and(|it| it.handover.is_some())
    }

    /// The version of the family's pool that it was last given, or 0. Unless that is the
    /// decision's, [`Self::catch_up`] must come before the decision.
    #[inline]
    pub(crate) fn version(&self, binding: &Binding, family: Family) -> u64 {
        let seat = self.seats.get(binding.seat.number as usize);
        seat.filter(|it| it.binding == binding.id).map_or(0, |it| it.versions[family as usize])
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
            Ok(pick) if picks.contains(&pick) => Err(Fault::RepeatedPick(position)),
            Ok(pick) if usize::from(pick) < pool && picks.try_push(pick).is_ok() => Ok(()),
            _ => Err(Fault::ForeignPick { position, pool }),
        };
        accept(first)?;
        self.store.data().added_picks.iter().try_for_each(|&position| accept(position))
    }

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

    /// What the last call has used.
    #[inline]
    pub(crate) fn usage(&self) -> Usage {
        let context = self.store.data();
        let fuel = context.fuel.saturating_sub(self.store.get_fuel().unwrap_or(0));
        Usage { read: context.read, scope: context.inquiry.scope(), fuel }
    }

    /// Keeps the TTL of a reply for `reply.previous-ttl`.
    #[inline]
    pub(crate) fn note_ttl(&mut self, seat: u32, family: Family, ttl: u32) {
        if let Some(seat) = self.seats.get_mut(seat as usize) {
            seat.previous_ttls[family as usize] = ttl;
        }
    }

    /// Lets go of the last decision's world, which may have been replaced.
    pub(crate) fn rest(&mut self) {
        self.store.data_mut().inquiry = Default::default();
    }

    /// What the policy has logged since this was last emptied.
    #[inline]
    pub(crate) fn messages(&mut self) -> &mut Vec<(Level, String)> {
        &mut self.store.data_mut().messages
    }

    #[inline]
    fn decide(
        &mut self,
        binding: &Binding,
        decision: &Decision,
        argument: u32,
        wanted: u32,
        random: u64,
    ) -> Result<u32, Fault> {
        let (service, family) = (binding.seat.number, decision.family);
        let seat = self.seats.get(service as usize);
        let context = self.store.data_mut();
        context.inquiry.begin(decision.world, decision.client, decision.occasion());
        context.previous_ttl = seat.map_or(0, |seat| seat.previous_ttls[family as usize]);
        context.added_picks.clear();
        context.room = wanted.saturating_sub(1) as usize;
        context.now = decision.now;
        let fuel = limits::decision_fuel(decision.pool.endpoints.len(), wanted);
        let arguments = (service, family, argument, decision.now, random);
        let decide = &exports(&self.exports, binding)?.decide;
        let result = call(&mut self.store, decide, arguments, fuel);
        Ok(result.map_err(trap(binding.role.key()))?.0)
    }

    /// Tells the instance what it has missed about a service. Doing so at the first query after a
    /// change means that a change costs a core nothing for services that are not asked for, and
    /// that no queue of changes can overflow.
    #[cold]
    pub(crate) fn catch_up(
        &mut self,
        binding: &Binding,
        decision: &Decision,
        inherited: Option<State>,
    ) -> Result<(), Fault> {
        let (service, family) = (binding.seat.number, decision.family);
        if self.seats.len() <= service as usize {
            self.seats.resize(binding.module.seats.bound(), Seat::default());
        }
        let seat = &mut self.seats[service as usize];
        let exports = exports(&self.exports, binding)?;
        let store = &mut self.store;
        let context = store.data_mut();
        context.leave_decision(decision.now);

        let endpoints = decision.pool.endpoints.len();
        if seat.binding == 0 {
            context.memory_limit += limits::SERVICE_MEMORY;
        }
        context.memory_limit +=
            endpoints.saturating_sub(seat.endpoints as usize) * 2 * limits::ENDPOINT_MEMORY;
        seat.endpoints = seat.endpoints.max(endpoints as u32);

        if seat.binding != binding.id {
            *seat = Seat { binding: u64::MAX, endpoints: seat.endpoints, ..Seat::default() };
            let arguments = (service, &binding.settings);
            let (verdict,): (Result<(), String>,) = (exports.configure.typed(&*store))
                .and_then(|configure| call(store, &configure, arguments, limits::SETUP_FUEL))
                .map_err(trap("configure"))?;
            verdict.map_err(|reason| Fault::Refused(printable(&reason)))?;
            seat.binding = binding.id;
        }
        if let Some((handover, state)) = exports.handover.as_ref().zip(inherited) {
            call(store, &handover.restore, (service, family, state), limits::SETUP_FUEL)
                .map_err(trap("restore"))?;
        }
        let arguments = (service, family, decision.pool);
        (exports.update.typed::<_, ()>(&*store))
            .and_then(|update| call(store, &update, arguments, limits::update_fuel(endpoints)))
            .map_err(trap("update"))?;
        seat.versions[family as usize] = decision.version;
        Ok(())
    }

    /// Asks for the state that `binding` leaves to `heir`. An heir gets it once: after a fault it
    /// starts afresh, since the state is old by then and may be what it failed on.
    #[cold]
    pub(crate) fn save(
        &mut self,
        binding: &Binding,
        heir: &Binding,
        decision: &Decision,
    ) -> Result<Option<State>, Fault> {
        let (service, family) = (binding.seat.number, decision.family);
        let handover = exports(&self.exports, binding)?.handover.as_ref();
        let Some(handover) = handover.filter(|_| self.version(binding, family) != 0) else {
            return Ok(None);
        };
        let last_heir = &mut self.seats[service as usize].heirs[family as usize];
        if std::mem::replace(last_heir, heir.id) == heir.id {
            return Ok(None);
        }
        self.store.data_mut().leave_decision(decision.now);
        let saved = call(&mut self.store, &handover.save, (service, family), limits::SETUP_FUEL);
        Ok(saved.map_err(trap("save"))?.0)
    }
}

#[inline]
fn exports<'a>(all: &'a [Option<Exports>; 2], binding: &Binding) -> Result<&'a Exports, Fault> {
    let missing = || Fault::Refused(Rejection::WrongRole(binding.role).to_string());
    all[binding.role as usize].as_ref().ok_or_else(missing)
}

fn trap(export: &'static str) -> impl Fn(wasmtime::Error) -> Fault {
    move |error| Fault::Trap { export, error }
}

#[inline]
fn call<A: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
    store: &mut Store<Context>,
    function: &TypedFunc<A, R>,
    arguments: A,
    fuel: u64,
) -> wasmtime::Result<R> {
    let context = store.data_mut();
    (context.fuel, context.read, context.last_words) = (fuel, Facts::default(), None);
    store.set_fuel(fuel)?;
    function.call(&mut *store, arguments).inspect_err(|_| keep_last_words(store))
}

#[cold]
fn keep_last_words(store: &mut Store<Context>) {
    let words = store.data_mut().last_words.take();
    let text = words.and_then(|it| Some(printable(&it.to_str(&*store).ok()?)));
    store.data_mut().messages.extend(text.map(|text| (Level::Error, text)));
}
