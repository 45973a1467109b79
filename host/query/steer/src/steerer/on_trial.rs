//! A decision for a role that has a candidate.

use windrose_policy::Decision;

use super::{Choice, Steerer, Turn};
use crate::{Decider, Mode, Part, Score, Trial};

impl Steerer {
    #[inline(never)]
    pub(super) fn take_on_trial(
        &mut self,
        turn: Turn,
        live: &Decider,
        trial: &Trial,
        choice: &mut Choice,
    ) -> bool {
        let Decision { now, client, .. } = *turn.decision;
        let (candidate, has_failed) = (&trial.candidate, trial.has_failed());
        let scores = [&trial.live_score, &trial.candidate_score];
        if let Mode::Canary(percent) = trial.terms.mode {
            // The answers outside the canary depend on the group just as much as those inside.
            choice.scope = choice.scope.max(client.group_scope());
            let sides = [(Part::Canary, candidate, scores[1]), (Part::Live, live, scores[0])];
            let is_held = !has_failed && trial.holds(percent, client.key());
            return sides[usize::from(!is_held)..].iter().any(|&(part, decider, score)| {
                let decided = self.ask(turn, part, decider, choice);
                decided.then(|| self.score(turn, score, choice, self.fuel(decider))).is_some()
            });
        }

        let decided = self.ask(turn, Part::Live, live, choice);
        if !has_failed && trial.may_shadow(self.core, now) {
            let (live_fuel, mut shadow) = (self.fuel(live), choice.clone());
            let shadowed = self.ask(turn, Part::Shadow, candidate, &mut shadow);
            let fuel = self.fuel(candidate);
            trial.charge_shadow(self.core, now, fuel);
            if shadowed {
                self.score(turn, scores[1], &shadow, fuel);
            }
            if shadowed && decided {
                self.score(turn, scores[0], choice, live_fuel);
                trial.compare(self.core, choice, &shadow);
            }
        }
        decided
    }

    /// What `decider`, which has just been asked, has used.
    fn fuel(&self, decider: &Decider) -> u64 {
        decider.binding().map_or(0, |_| self.runner.usage().fuel)
    }

    fn score(&self, turn: Turn, score: &Score, choice: &Choice, fuel: u64) {
        let endpoints = choice.endpoints.iter().map(|&pick| turn.pool.members[usize::from(pick)]);
        score.add(self.core, endpoints, choice.ttl, fuel);
    }
}
