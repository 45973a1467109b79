//! Makes one worker's steering decisions.

mod overrides;
mod postprocess;
mod trial;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use windrose_clients::{Client, ClientDb};
use windrose_policy::{Decision, Fact, Family, Role, Runner};

use self::postprocess::{
    apply_colour, enforce_cname_exclusivity, flatten, record_previous_pick, report_answer,
};
use crate::pool::Pool;
use crate::service::FamilyState;
use crate::{BoundRule, CallKind, Choice, Policies, Reason, RuleCall, Service, Trace, Verdict};

/// Runs policies for one worker, or for a dry run.
pub struct Steerer {
    /// The worker's index, or `None` in a dry run.
    worker: Option<usize>,
    /// Whether decisions may create affinity entries and trigger latency probes.
    has_side_effects: bool,
    /// Whether a policy has read demand during the current decision.
    has_read_demand: bool,
    runner: Runner,
    rng: fastrand::Rng,
    traces: Vec<Trace>,
}

/// The inputs to one role's stage of a decision. Until both stages have run, the choice holds
/// positions in the pool, not endpoint indices.
#[derive(Clone, Copy)]
struct Stage<'a> {
    role: Role,
    pool: &'a Pool,
    decision: &'a Decision<'a>,
    /// A candidate gets the same random bits as the live policy, so that equal policies agree.
    random: u64,
}

impl Steerer {
    /// Creates the steerer for the worker with this index.
    pub fn new(worker: usize, runner: Runner, seed: u64) -> Self {
        Self {
            worker: Some(worker),
            has_side_effects: true,
            has_read_demand: false,
            runner,
            rng: fastrand::Rng::with_seed(seed),
            traces: Vec::new(),
        }
    }

    /// Creates a steerer for a dry run. It decides as a worker would, but uses its own policy
    /// instances, counts nothing, and records traces.
    pub fn dry_run(seed: u64) -> Self {
        Self { worker: None, has_side_effects: false, ..Self::new(0, Runner::dry_run(), seed) }
    }

    /// Creates a dry-run steerer that may modify the client database, for a simulator that has
    /// its own.
    pub fn simulation(seed: u64) -> Self {
        Self { has_side_effects: true, ..Self::dry_run(seed) }
    }

    /// Records that a query arrived over TCP, which shows that its source address is genuine.
    #[inline]
    pub fn record_tcp_source(&self, client_db: &ClientDb, source: IpAddr, now_ms: u64) {
        if self.has_side_effects {
            client_db.record_proof(source, now_ms);
        }
    }

    /// Returns the traces that a dry run has recorded since the last call.
    pub fn take_traces(&mut self) -> Vec<Trace> {
        std::mem::take(&mut self.traces)
    }

    /// Runs the service's policies, and writes the result to `choice`. `now_ms` is on the
    /// monotonic clock that all workers share.
    #[inline]
    pub fn decide(
        &mut self,
        service: &Service,
        family: Family,
        client: Client,
        now_ms: u64,
        choice: &mut Choice,
    ) -> Verdict {
        if self.is_dry_run() {
            let service = Arc::clone(&service.config);
            self.traces.push(Trace {
                service,
                family,
                client,
                selection_override: None,
                calls: Vec::new(),
            });
        }

        choice.ttl = 0;
        choice.ecs_scope = 0;
        choice.spare = None;
        choice.used_latency = false;

        let published = service.published.load();
        let policies = &published.policies;
        let pool = match &published.families[family as usize] {
            FamilyState::Available(pool) => pool,
            FamilyState::ServFail => return Verdict::ServFail,
            FamilyState::NoData => {
                choice.ttl = policies.live(Role::Ttl).clamp_ttl(None);
                return Verdict::NoData;
            }
        };
        choice.reason = if pool.view.all_down { Reason::AllDown } else { Reason::Policy };

        let decision = &Decision {
            family,
            pool: &pool.view,
            version: published.version,
            now: now_ms,
            client,
            client_db: &service.client_db,
            is_real_query: self.has_side_effects,
            salt: service.salt,
        };
        let select_stage = Stage { role: Role::Select, pool, decision, random: self.random() };
        let ttl_stage = Stage { role: Role::Ttl, pool, decision, random: self.random() };

        let select_succeeded = if service.honours_pins || service.config.steering.persist.is_some()
        {
            self.select_with_overrides(select_stage, service, policies, choice)
        } else {
            self.select(select_stage, policies, choice)
        };
        let ttl_succeeded = self.run_stage(ttl_stage, policies, choice);
        self.runner.finish(family, choice.ttl);
        if !(select_succeeded && ttl_succeeded) {
            service.counters.add_fallback(self.worker);
        }

        pool.to_indices(&mut choice.endpoints);
        if service.has_aliases() {
            enforce_cname_exclusivity(service, &mut choice.endpoints);
        }
        if !published.endpoint_states.is_empty() {
            if service.config.is_flattened {
                flatten(service, &published.endpoint_states, family, ttl_stage.random, choice);
            }
            apply_colour(service, &published.endpoint_states, client, choice);
        }

        let has_read_demand = std::mem::take(&mut self.has_read_demand);
        if (has_read_demand || service.reports_answers.load(Relaxed)) && self.has_side_effects {
            report_answer(service, decision, choice);
        }
        Verdict::Answer
    }

    /// Returns random bits that are not cryptographically secure.
    #[inline]
    pub fn random(&mut self) -> u64 {
        self.rng.u64(..)
    }

    /// Counts a choice that was written to a reply.
    #[inline]
    pub fn count_reply(&self, service: &Service, choice: &Choice) {
        service.counters.add_reply(self.worker, &choice.endpoints, choice.ttl);
    }

    /// Releases policies that are no longer in use. Call it periodically.
    pub fn sweep(&mut self) {
        self.runner.release_unused();
    }

    #[inline]
    fn is_dry_run(&self) -> bool {
        self.worker.is_none()
    }

    /// Picks the endpoints. Returns `false` if the policy failed and the host picked by weight.
    #[inline(always)]
    fn select(&mut self, stage: Stage, policies: &Policies, choice: &mut Choice) -> bool {
        let succeeded = self.run_stage(stage, policies, choice);
        if !succeeded {
            choice.reason = Reason::Fault;
            let mut rng = fastrand::Rng::with_seed(stage.random);
            stage.pool.pick_by_weight(None, &mut rng, &mut choice.endpoints);
        }
        succeeded
    }

    /// Runs the stage's live rule or trial, and returns whether a rule produced a result.
    #[inline(always)]
    fn run_stage(&mut self, stage: Stage, policies: &Policies, choice: &mut Choice) -> bool {
        let live = policies.live(stage.role);
        match policies.trial(stage.role) {
            None => self.run_rule(stage, CallKind::Live, live, choice),
            Some(trial) => self.run_trial(stage, live, trial, choice),
        }
    }

    /// Writes a rule's result to `choice`, and returns whether the rule succeeded. The TTL stage
    /// writes a TTL even if it fails.
    #[inline(always)]
    fn run_rule(
        &mut self,
        stage: Stage,
        kind: CallKind,
        rule: &BoundRule,
        choice: &mut Choice,
    ) -> bool {
        let Stage { role, pool, decision, random } = stage;
        let succeeded = match (role, rule) {
            (Role::Select, BoundRule::Constant(_)) => false,
            (Role::Select, BoundRule::Policy(binding)) => {
                let picks = &mut choice.endpoints;
                self.runner.select(binding, decision, pool.max_picks, random, picks).is_some()
            }
            (Role::Ttl, BoundRule::Constant(ttl)) => {
                choice.ttl = *ttl;
                true
            }
            (Role::Ttl, BoundRule::Policy(binding)) => {
                let first_pick = choice.endpoints.first().copied().unwrap_or(0);
                let proposed = self.runner.ttl(binding, decision, first_pick, random);
                choice.ttl = rule.clamp_ttl(proposed);
                proposed.is_some()
            }
        };

        if succeeded && rule.binding().is_some() {
            let usage = self.runner.usage();
            choice.used_latency |=
                decision.is_real_query && usage.facts_read.contains(Fact::Latency);
            self.has_read_demand |= usage.facts_read.contains(Fact::Demand);
            choice.ecs_scope = choice.ecs_scope.max(usage.scope);
            if usage.facts_read.contains(Fact::Previous)
                && decision.is_real_query
                && kind != CallKind::Shadow
            {
                record_previous_pick(decision, &choice.endpoints);
            }
        }
        if kind == CallKind::Canary && role == Role::Select && succeeded {
            choice.reason = Reason::Canary;
        }

        if self.is_dry_run() {
            self.trace_call(stage, kind, rule, succeeded.then(|| choice.clone()));
        }
        succeeded
    }

    #[cold]
    fn trace_call(
        &mut self,
        stage: Stage,
        kind: CallKind,
        rule: &BoundRule,
        mut result: Option<Choice>,
    ) {
        if let Some(choice) = &mut result {
            stage.pool.to_indices(&mut choice.endpoints);
        }

        let call = RuleCall {
            role: stage.role,
            kind,
            rule: rule.clone(),
            result,
            usage: rule.binding().map(|_| self.runner.usage()).unwrap_or_default(),
            events: std::iter::from_fn(|| self.runner.next_event()).collect(),
        };
        if let Some(trace) = self.traces.last_mut() {
            trace.calls.push(call);
        }
    }
}
