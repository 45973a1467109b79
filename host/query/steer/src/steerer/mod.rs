//! Makes one core's decisions.

mod held;
mod on_trial;
mod sequel;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use windrose_clients::{Client, World};
use windrose_policy::{Decision, Fact, Family, Picks, Role, Runner};

use self::sequel::{account, remember, tint};
use crate::pool::Pool;
use crate::service::Offer;
use crate::{Call, Decider, EndpointState, Part, Policies, Service, Trace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The choice holds at least one endpoint.
    Answer,
    /// The family is drained. The choice's TTL says for how long that may be remembered.
    Nothing,
    /// Nothing may be answered.
    Failure,
}

/// How the endpoints of a choice came to be picked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reason {
    #[default]
    Policy,
    /// By the policy, among endpoints that are down or a fallback.
    AllDown,
    Canary,
    Pinned,
    Persistent,
    /// By the host, as the policy has failed or is resting.
    Fault,
}

impl Reason {
    /// Its name in the query log.
    pub fn label(self) -> &'static str {
        ["policy", "all_down", "canary", "pinned", "persistent", "fault"][self as usize]
    }
}

/// The result of a decision.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// Indices into the service's endpoints: one host name, or addresses of one family.
    pub endpoints: Picks,
    pub ttl: u32,
    pub reason: Reason,
    /// The prefix length of the clients for which the choice holds; 0 for all.
    pub scope: u8,
    /// Stands in for the first endpoint's own address.
    pub spare: Option<IpAddr>,
    /// Those of the first endpoint, if that is a host name that is answered as its addresses.
    pub addresses: ArrayVec<IpAddr, 16>,
    /// Whether it was made for a real client, by a policy that read latency.
    pub is_by_latency: bool,
}

pub struct Steerer {
    /// None in a rehearsal.
    core: Option<usize>,
    /// Whether its decisions tie clients to endpoints, and may have them probed.
    leaves_marks: bool,
    /// In the decision in hand.
    has_read_demand: bool,
    runner: Runner,
    random: fastrand::Rng,
    traces: Vec<Trace>,
}

/// One role's part of a decision. Until both are over, a choice holds positions in the pool.
#[derive(Clone, Copy)]
struct Turn<'a> {
    role: Role,
    pool: &'a Pool,
    decision: &'a Decision<'a>,
    /// A candidate gets the same bits as the live policy, so that equal policies agree.
    random: u64,
}

impl Steerer {
    pub fn new(core: usize, runner: Runner, seed: u64) -> Self {
        Self {
            core: Some(core),
            leaves_marks: true,
            has_read_demand: false,
            runner,
            random: fastrand::Rng::with_seed(seed),
            traces: Vec::new(),
        }
    }

    /// Decides as a core would, but in instances of its own. It counts nothing, and leaves traces.
    pub fn rehearsal(seed: u64) -> Self {
        Self { core: None, leaves_marks: false, ..Self::new(0, Runner::rehearsal(), seed) }
    }

    /// A rehearsal in a world of its own, which it may change.
    pub fn simulation(seed: u64) -> Self {
        Self { leaves_marks: true, ..Self::rehearsal(seed) }
    }

    /// Says that a query has come over a connection from this address.
    pub fn note_connection(&self, world: &World, source: IpAddr, now: u64) {
        if self.leaves_marks {
            world.note_proof(source, now);
        }
    }

    /// A rehearsal's decisions since this was last called.
    pub fn take_traces(&mut self) -> Vec<Trace> {
        std::mem::take(&mut self.traces)
    }

    /// Runs the service's policies. `now` is in milliseconds, on the clock that all cores share.
    #[inline]
    pub fn decide(
        &mut self,
        service: &Service,
        family: Family,
        client: Client,
        now: u64,
        choice: &mut Choice,
    ) -> Verdict {
        if self.core.is_none() {
            let service = Arc::clone(&service.config);
            self.traces.push(Trace { service, family, client, hold: None, calls: Vec::new() });
        }
        let live = service.live.load();
        let policies = &live.policies;
        (choice.ttl, choice.scope, choice.spare, choice.is_by_latency) = (0, 0, None, false);
        let pool = match &live.offers[family as usize] {
            Offer::Pool(pool) => pool,
            Offer::Failure => return Verdict::Failure,
            Offer::Nothing => {
                choice.ttl = policies.live(Role::Ttl).settle(None);
                return Verdict::Nothing;
            }
        };
        let (version, world, is_real) = (live.version, &service.world, self.leaves_marks);
        let decision = &Decision {
            family,
            pool: &pool.view,
            version,
            now,
            client,
            world,
            is_real,
            salt: service.salt,
        };
        let turn = |role, random| Turn { role, pool, decision, random };
        choice.reason = if pool.view.all_down { Reason::AllDown } else { Reason::Policy };
        let randoms = [self.random.u64(..), self.random.u64(..)];

        let selected = match service.heeds_pins || service.config.steering.persist.is_some() {
            false => self.select(turn(Role::Select, randoms[0]), policies, choice),
            true => self.select_held(turn(Role::Select, randoms[0]), service, policies, choice),
        };
        let timed = self.take(turn(Role::Ttl, randoms[1]), policies, choice);
        self.runner.finish(family, choice.ttl);
        if !(selected && timed) {
            service.tally.add_fallback(self.core);
        }

        pool.to_indices(&mut choice.endpoints);
        if service.has_aliases() {
            keep_one_kind(service, &mut choice.endpoints);
        }
        if !live.states.is_empty() {
            if service.config.is_flattened {
                flatten(service, &live.states, family, randoms[1], choice);
            }
            tint(service, &live.states, client, choice);
        }
        if (std::mem::take(&mut self.has_read_demand) || service.is_accounted.load(Relaxed))
            && is_real
        {
            account(service, decision, choice);
        }
        Verdict::Answer
    }

    /// Bits that are not fit for secrets.
    pub fn random(&mut self) -> u64 {
        self.random.u64(..)
    }

    /// Counts a choice that has gone into a reply.
    #[inline]
    pub fn count(&self, service: &Service, choice: &Choice) {
        service.tally.add_reply(self.core, &choice.endpoints, choice.ttl);
    }

    /// Lets go of policies that are no longer in use. Call it now and then.
    pub fn sweep(&mut self) {
        self.runner.sweep();
    }

    /// Makes the picks, and returns whether a policy has.
    #[inline(always)]
    fn select(&mut self, turn: Turn, policies: &Policies, choice: &mut Choice) -> bool {
        let selected = self.take(turn, policies, choice);
        if !selected {
            choice.reason = Reason::Fault;
            let mut random = fastrand::Rng::with_seed(turn.random);
            turn.pool.pick_by_weight(None, &mut random, &mut choice.endpoints);
        }
        selected
    }

    /// Returns whether a rule, and not the host, has made this part of the choice.
    #[inline(always)]
    fn take(&mut self, turn: Turn, policies: &Policies, choice: &mut Choice) -> bool {
        let live = policies.live(turn.role);
        match policies.trial(turn.role) {
            None => self.ask(turn, Part::Live, live, choice),
            Some(trial) => self.take_on_trial(turn, live, trial, choice),
        }
    }

    /// Writes the decider's part of the choice. A TTL is written even if it fails.
    #[inline(always)]
    fn ask(&mut self, turn: Turn, part: Part, decider: &Decider, choice: &mut Choice) -> bool {
        let Turn { role, pool, decision, random } = turn;
        let decided = match (role, decider) {
            (Role::Select, Decider::Constant(_)) => false,
            (Role::Select, Decider::Policy(binding)) => {
                let picks = &mut choice.endpoints;
                self.runner.select(binding, decision, pool.wanted, random, picks).is_some()
            }
            (Role::Ttl, Decider::Constant(ttl)) => {
                choice.ttl = *ttl;
                true
            }
            (Role::Ttl, Decider::Policy(binding)) => {
                let first = choice.endpoints.first().copied().unwrap_or(0);
                let proposed = self.runner.ttl(binding, decision, first, random);
                choice.ttl = decider.settle(proposed);
                proposed.is_some()
            }
        };
        if decided && decider.binding().is_some() {
            let usage = self.runner.usage();
            choice.is_by_latency |= decision.is_real && usage.read.contains(Fact::Latency);
            self.has_read_demand |= usage.read.contains(Fact::Demand);
            choice.scope = choice.scope.max(usage.scope);
            if usage.read.contains(Fact::Previous) && decision.is_real && part != Part::Shadow {
                remember(decision, &choice.endpoints);
            }
        }
        if part == Part::Canary && role == Role::Select && decided {
            choice.reason = Reason::Canary;
        }
        if self.core.is_none() {
            self.trace(turn, part, decider, decided.then(|| choice.clone()));
        }
        decided
    }

    #[cold]
    fn trace(&mut self, turn: Turn, part: Part, decider: &Decider, mut result: Option<Choice>) {
        result.iter_mut().for_each(|choice| turn.pool.to_indices(&mut choice.endpoints));
        let usage = decider.binding().map(|_| self.runner.usage()).unwrap_or_default();
        let events = std::iter::from_fn(|| self.runner.next_event()).collect();
        let call = Call { role: turn.role, part, decider: decider.clone(), result, usage, events };
        if let Some(trace) = self.traces.last_mut() {
            trace.calls.push(call);
        }
    }
}

/// The TTL is no longer than the host's own, but is not cut to nothing by an upstream that has counted it down.
fn flatten(
    service: &Service,
    states: &[EndpointState],
    family: Family,
    random: u64,
    choice: &mut Choice,
) {
    const SHORTEST_TTL: u32 = 5;
    keep_one_kind(service, &mut choice.endpoints);
    choice.addresses.clear();
    if let Some(resolved) =
        choice.endpoints.first().and_then(|&it| states[usize::from(it)].resolved.as_ref())
    {
        choice.addresses.extend(resolved.of(family).take(choice.addresses.capacity()));
        let first = random as usize % choice.addresses.len().max(1);
        choice.addresses.rotate_left(first);
        choice.ttl = choice.ttl.min(resolved.ttl.max(SHORTEST_TTL));
    }
}

/// A CNAME stands alone (RFC 1034 §3.6.2), so the first pick decides what a reply can hold.
fn keep_one_kind(service: &Service, endpoints: &mut Picks) {
    let is_host = |index: u16| service.config.pool.endpoints[usize::from(index)].is_host();
    if endpoints.first().is_some_and(|&first| is_host(first)) {
        endpoints.truncate(1);
    } else {
        endpoints.retain(|&mut index| !is_host(index));
    }
}
