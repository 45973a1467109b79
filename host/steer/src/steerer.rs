//! Makes one core's decisions.

use windrose_policy::{Decision, Family, Picks, Runner};

use crate::service::Offer;
use crate::{Client, Service, TtlRule};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The choice holds at least one endpoint.
    Answer,
    /// The family is drained. The choice's TTL says for how long that may be remembered.
    Nothing,
    /// Nothing may be answered.
    Failure,
}

/// The result of a decision.
#[derive(Debug, Default)]
pub struct Choice {
    /// Indices into the service's endpoints: one host name, or addresses of one family.
    pub endpoints: Picks,
    pub ttl: u32,
    /// The prefix length of the clients for which the choice holds; 0 for all.
    pub scope: u8,
}

pub struct Steerer {
    core: usize,
    runner: Runner,
    random: fastrand::Rng,
}

impl Steerer {
    pub fn new(core: usize, runner: Runner, seed: u64) -> Self {
        Self { core, runner, random: fastrand::Rng::with_seed(seed) }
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
        let live = service.live.load();
        let policies = &live.policies;
        let pool = match &live.offers[family as usize] {
            Offer::Pool(pool) => pool,
            Offer::Failure => return Verdict::Failure,
            Offer::Nothing => {
                (choice.ttl, choice.scope) = (policies.ttl.settle(None), 0);
                return Verdict::Nothing;
            }
        };
        let (version, group) = (live.version, client.key());
        let mut decision =
            Decision { family, pool: &pool.view, version, now, group, read_group: false };

        let picks = &mut choice.endpoints;
        let random = self.random.u64(..);
        let selected =
            self.runner.select(&policies.select, &mut decision, pool.wanted, random, picks);
        if selected.is_none() {
            pool.pick_by_weight(&mut self.random, picks);
        }
        let Some(&first) = picks.first() else { return Verdict::Failure };

        let proposed = match &policies.ttl {
            TtlRule::Constant(ttl) => Some(*ttl),
            TtlRule::Policy(binding) => {
                self.runner.ttl(binding, &mut decision, first, self.random.u64(..))
            }
        };
        choice.ttl = policies.ttl.settle(proposed);
        choice.scope = if decision.read_group { client.scope } else { 0 };
        self.runner.note_ttl(&policies.select, family, choice.ttl);
        if let TtlRule::Policy(binding) = &policies.ttl {
            self.runner.note_ttl(binding, family, choice.ttl);
        }
        if selected.is_none() || proposed.is_none() {
            service.tally.add_fallback(self.core);
        }

        for pick in picks.iter_mut() {
            *pick = pool.members[usize::from(*pick)];
        }
        if service.has_aliases() {
            keep_one_kind(service, picks);
        }
        Verdict::Answer
    }

    /// Counts a choice that has gone into a reply.
    #[inline]
    pub fn count(&self, service: &Service, choice: &Choice) {
        for &endpoint in &choice.endpoints {
            service.tally.add(self.core, endpoint.into(), 1);
        }
    }

    /// Lets go of policies that are no longer in use. Call it now and then.
    pub fn sweep(&mut self) {
        self.runner.sweep();
    }
}

/// A CNAME stands alone (RFC 1034 §3.6.2), so the first pick decides what a reply can hold.
fn keep_one_kind(service: &Service, endpoints: &mut Picks) {
    let is_host = |index: u16| service.config.endpoints[usize::from(index)].is_host();
    if endpoints.first().is_some_and(|&first| is_host(first)) {
        endpoints.truncate(1);
    } else {
        endpoints.retain(|&mut index| !is_host(index));
    }
}
