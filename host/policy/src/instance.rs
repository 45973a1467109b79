//! One running copy of a module. Every call into a policy, and every check of what it returns,
//! is made here.

use arrayvec::ArrayVec;
use wasmtime::Store;
use wasmtime::component::{ComponentNamedList, Func, InstancePre, Lift, Lower, TypedFunc};

use crate::context::Context;
use crate::fault::printable;
use crate::{Binding, Family, Fault, Level, Pool, Rejection, Role, Settings, limits, wit};

/// Distinct positions in a pool.
pub type Picks = ArrayVec<u16, { limits::PICKS }>;

/// The inputs of a decision, and what the policies read while making it.
pub struct Decision<'a> {
    pub family: Family,
    /// Holds from 1 to 65,535 endpoints.
    pub pool: &'a Pool,
    /// Differs from every earlier version of the service's pools, and from 0.
    pub version: u64,
    /// Milliseconds; never goes back.
    pub now: u64,
    /// The client group's key.
    pub group: u64,
    /// Set once a policy has read `group`.
    pub read_group: bool,
}

/// `select` and `ttl` have one signature: service, family, wanted or pick, now, random.
type Decide = TypedFunc<(u32, Family, u32, u64, u64), (u32,)>;

/// The exports of one role. `configure` and `update` borrow their arguments, so their types
/// carry a lifetime and are looked up again for each call.
struct Exports {
    configure: Func,
    update: Func,
    decide: Decide,
}

/// What this instance has been told about a service.
#[derive(Clone, Copy, Default)]
struct Seat {
    binding: u64,
    versions: [u64; 2],
    previous_ttls: [u32; 2],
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
            .map_err(|error| {
                Rejection::Failed(Fault::Trap { export: "start", error }.to_string())
            })?;
        let select = Exports::find(&mut store, instance, "selection", "select")?;
        let ttl = Exports::find(&mut store, instance, "ttl", "ttl")?;
        if select.is_none() && ttl.is_none() {
            return Err(Rejection::Interface("it exports neither `selection` nor `ttl`".into()));
        }
        Ok(Self { store, exports: [select, ttl], seats: vec![Seat::default(); seats] })
    }

    pub(crate) fn has(&self, role: Role) -> bool {
        self.exports[role as usize].is_some()
    }

    /// Fills `picks` with one to `wanted` distinct positions in the pool.
    #[inline]
    pub(crate) fn select(
        &mut self,
        binding: &Binding,
        decision: &mut Decision,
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
        decision: &mut Decision,
        pick: u16,
        random: u64,
    ) -> Result<u32, Fault> {
        self.decide(binding, decision, pick.into(), 1, random)
    }

    /// Keeps the TTL of a reply for `reply.previous-ttl`.
    #[inline]
    pub(crate) fn note_ttl(&mut self, binding: &Binding, family: Family, ttl: u32) {
        if let Some(seat) = self.seats.get_mut(binding.seat.number as usize) {
            seat.previous_ttls[family as usize] = ttl;
        }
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
        decision: &mut Decision,
        argument: u32,
        wanted: u32,
        random: u64,
    ) -> Result<u32, Fault> {
        let (service, family) = (binding.seat.number, decision.family);
        let previous_ttl = match self.seats.get(service as usize) {
            Some(seat)
                if seat.binding == binding.id
                    && seat.versions[family as usize] == decision.version =>
            {
                seat.previous_ttls[family as usize]
            }
            _ => self.catch_up(binding, decision)?,
        };
        let context = self.store.data_mut();
        context.group = Some(decision.group);
        context.read_group = false;
        context.previous_ttl = previous_ttl;
        context.added_picks.clear();
        context.room = wanted.saturating_sub(1) as usize;
        context.now = decision.now;
        let fuel = limits::decision_fuel(decision.pool.endpoints.len(), wanted);
        let arguments = (service, family, argument, decision.now, random);
        let decide = &exports(&self.exports, binding)?.decide;
        let (result,) = call(&mut self.store, decide, arguments, fuel)
            .map_err(|error| Fault::Trap { export: binding.role.key(), error })?;
        decision.read_group |= self.store.data().read_group;
        Ok(result)
    }

    /// Tells the instance what it has missed about a service, and returns the previous TTL.
    /// Doing so at the first query after a change means that a change costs a core nothing
    /// for services that are not asked for, and that no queue of changes can overflow.
    #[cold]
    fn catch_up(&mut self, binding: &Binding, decision: &Decision) -> Result<u32, Fault> {
        let service = binding.seat.number;
        if self.seats.len() <= service as usize {
            self.seats.resize(binding.module.seats.bound(), Seat::default());
        }
        let seat = &mut self.seats[service as usize];
        let exports = exports(&self.exports, binding)?;
        let store = &mut self.store;
        let context = store.data_mut();
        (context.group, context.previous_ttl, context.room) = (None, 0, 0);
        context.now = decision.now;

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
                .map_err(|error| Fault::Trap { export: "configure", error })?;
            verdict.map_err(|reason| Fault::Refused(printable(&reason)))?;
            seat.binding = binding.id;
        }
        let arguments = (service, decision.family, decision.pool);
        (exports.update.typed::<_, ()>(&*store))
            .and_then(|update| call(store, &update, arguments, limits::update_fuel(endpoints)))
            .map_err(|error| Fault::Trap { export: "update", error })?;
        seat.versions[decision.family as usize] = decision.version;
        Ok(seat.previous_ttls[decision.family as usize])
    }
}

#[inline]
fn exports<'a>(all: &'a [Option<Exports>; 2], binding: &Binding) -> Result<&'a Exports, Fault> {
    let missing = || Fault::Refused(Rejection::WrongRole(binding.role).to_string());
    all[binding.role as usize].as_ref().ok_or_else(missing)
}

#[inline]
fn call<A: ComponentNamedList + Lower, R: ComponentNamedList + Lift>(
    store: &mut Store<Context>,
    function: &TypedFunc<A, R>,
    arguments: A,
    fuel: u64,
) -> wasmtime::Result<R> {
    store.set_fuel(fuel)?;
    function.call(store, arguments)
}

impl Exports {
    fn find(
        store: &mut Store<Context>,
        instance: wasmtime::component::Instance,
        interface: &str,
        decide: &str,
    ) -> Result<Option<Self>, Rejection> {
        let full_name = format!("{}/{interface}@{}", wit::PACKAGE, wit::VERSION);
        let Some(parent) = instance.get_export_index(&mut *store, None, &full_name) else {
            return Ok(None);
        };
        let mut function = |name: &str| {
            let index = instance.get_export_index(&mut *store, Some(&parent), name);
            let function = index.and_then(|index| instance.get_func(&mut *store, index));
            function.ok_or_else(|| Rejection::Interface(format!("`{interface}` lacks `{name}`")))
        };
        let (configure, update) = (function("configure")?, function("update")?);
        let decider = function(decide)?;
        let mistyped = |name: &str, error: wasmtime::Error| {
            let cause = printable(&format!("{error:#}"));
            Rejection::Interface(format!("`{interface}.{name}` has another type: {cause}"))
        };
        configure
            .typed::<(u32, &Settings), (Result<(), String>,)>(&*store)
            .map_err(|error| mistyped("configure", error))?;
        update
            .typed::<(u32, Family, &Pool), ()>(&*store)
            .map_err(|error| mistyped("update", error))?;
        let decide = decider.typed(&*store).map_err(|error| mistyped(decide, error))?;
        Ok(Some(Self { configure, update, decide }))
    }
}
