//! Runs a stage whose role has a candidate policy.

use super::{Stage, Steerer};
use crate::{BoundRule, CallKind, Choice, Trial, TrialMode, TrialStats};

impl Steerer {
    /// Runs the live rule, the candidate or both, and returns whether `choice` has a result.
    #[inline(never)]
    pub(super) fn run_trial(
        &mut self,
        stage: Stage,
        live: &BoundRule,
        trial: &Trial,
        choice: &mut Choice,
    ) -> bool {
        match trial.options.mode {
            TrialMode::Canary(percent) => self.run_canary(stage, live, trial, percent, choice),
            TrialMode::Shadow => self.run_shadow(stage, live, trial, choice),
        }
    }

    /// Runs the candidate for clients in the canary. The live rule serves all other clients, and
    /// takes over if the candidate fails.
    fn run_canary(
        &mut self,
        stage: Stage,
        live: &BoundRule,
        trial: &Trial,
        percent: f64,
        choice: &mut Choice,
    ) -> bool {
        let client = stage.decision.client;
        // Answers outside the canary depend on the client group as much as those inside it.
        choice.ecs_scope = choice.ecs_scope.max(client.group_scope());

        let is_in_canary = !trial.has_failed() && trial.is_in_canary(percent, client.key());
        if is_in_canary && self.run_rule(stage, CallKind::Canary, &trial.candidate, choice) {
            let fuel = self.fuel_used(&trial.candidate);
            self.record_stats(stage, &trial.candidate_stats, choice, fuel);
            return true;
        }

        let succeeded = self.run_rule(stage, CallKind::Live, live, choice);
        if succeeded {
            self.record_stats(stage, &trial.live_stats, choice, self.fuel_used(live));
        }
        succeeded
    }

    /// Runs the live rule, and then the candidate for comparison if the budget allows.
    fn run_shadow(
        &mut self,
        stage: Stage,
        live: &BoundRule,
        trial: &Trial,
        choice: &mut Choice,
    ) -> bool {
        let now_ms = stage.decision.now;
        let live_succeeded = self.run_rule(stage, CallKind::Live, live, choice);
        if trial.has_failed() || !trial.has_shadow_budget(self.worker, now_ms) {
            return live_succeeded;
        }
        let live_fuel = self.fuel_used(live);

        let mut shadow = choice.clone();
        let shadow_succeeded =
            self.run_rule(stage, CallKind::Shadow, &trial.candidate, &mut shadow);
        let shadow_fuel = self.fuel_used(&trial.candidate);
        trial.charge_shadow(self.worker, now_ms, shadow_fuel);

        if shadow_succeeded {
            self.record_stats(stage, &trial.candidate_stats, &shadow, shadow_fuel);
        }
        if shadow_succeeded && live_succeeded {
            self.record_stats(stage, &trial.live_stats, choice, live_fuel);
            trial.compare(self.worker, choice, &shadow);
        }
        live_succeeded
    }

    /// Returns the fuel used by `rule`, which must be the rule that ran last.
    fn fuel_used(&self, rule: &BoundRule) -> u64 {
        rule.binding().map_or(0, |_| self.runner.usage().fuel)
    }

    fn record_stats(&self, stage: Stage, stats: &TrialStats, choice: &Choice, fuel: u64) {
        let indices = choice.endpoints.iter().map(|&pick| stage.pool.indices[usize::from(pick)]);
        stats.record(self.worker, indices, choice.ttl, fuel);
    }
}
