//! What a check does while it has no new results: at its start, and when it cannot be run.
//!
//! An observer that cannot measure keeps its vote, so that its trouble changes no answer. It loses
//! the vote once another observer sees a change, so that it cannot hold up a failover either.

use std::time::Duration;

use windrose_model::{Observers, PublicKey};

use crate::check::State;
use crate::{CheckState, Observation, ObservationSource, clock};

const LOG_INTERVAL: Duration = Duration::from_secs(60);

impl CheckState {
    /// Records that this server cannot run the check, and has no earlier result of its own.
    pub(crate) fn report_never_run(&self, cause: &str) {
        let state = &mut *self.state.lock();
        if state.never_run_cause() != Some(cause) {
            let since = state.never_run.as_ref().map_or_else(clock::now, |&(_, since)| since);
            state.never_run = Some((cause.into(), since));
            self.log_not_run(cause);
            self.update_verdict(state);
            self.outputs.first_report.notify_waiters();
        }
    }

    /// Warns that a check cannot be run. Thousands may have the same cause, so that is done only now
    /// and then.
    pub(crate) fn log_not_run(&self, cause: &str) {
        let now = clock::now();
        let mut last_logged = self.outputs.not_run_logged.lock();
        if last_logged.is_none_or(|at| now >= at + LOG_INTERVAL) {
            *last_logged = Some(now);
            let endpoint = &self.spec.target.address;
            tracing::warn!(%endpoint, check = %self.name, %cause, "a check cannot be run, so its last result stands");
        }
    }

    /// Says why the check is not being run, here or by any of its other observers.
    pub(crate) fn not_run_cause(&self) -> Option<String> {
        let state = self.state.lock();
        let of_observer = |observation: &Observation| {
            // Another node reports its own trouble, and that of its agents.
            let cause = observation.health.not_run_cause().filter(|_| {
                observation.is_first_hand() || observation.source == ObservationSource::Backup
            })?;
            Some(match observation.observer_name() {
                Some(site) => format!("at {site}: {cause}"),
                None => cause.into(),
            })
        };
        state
            .never_run_cause()
            .map(Into::into)
            .or_else(|| state.observations.iter().find_map(of_observer))
    }

    /// Returns whether this server runs the check, and has not ended its first attempt.
    pub(crate) fn awaits_own_result(&self, state: &State) -> bool {
        let is_own = |found: &Observation| found.agent.is_none() && found.is_first_hand();
        self.spec.observers.server
            && state.never_run.is_none()
            && !state.observations.iter().any(is_own)
    }

    /// Returns whether an agent or another node has yet to report, and no backup probe has.
    pub(crate) fn awaits_remote_results(&self, state: &State) -> bool {
        let is_missing = |agent: Option<PublicKey>| {
            let mut reports = state.observations.iter().filter(|found| !found.is_restored);
            !reports.any(|found| found.agent == agent || found.is_backup())
        };
        let Observers { nodes, agents, .. } = &self.spec.observers;
        !state.has_stopped_waiting
            && (agents.iter().any(|&agent| is_missing(Some(agent))) || *nodes && is_missing(None))
    }

    /// Goes on from what the check that this one replaces knows by now, as far as this one has not
    /// been able to find out for itself.
    pub(crate) fn catch_up_with(&self, previous: &Self) {
        let observations = previous.observations();
        let verdict = previous.verdict();

        let state = &mut *self.state.lock();
        if !state.verdict.is_unknown {
            return;
        }
        for old in observations.into_iter().filter(|old| self.spec.accepts(old)) {
            let is_known = state
                .observations
                .iter()
                .any(|new| new.agent == old.agent && new.source == old.source);
            if !is_known {
                state.observations.push(Observation { is_restored: true, ..old });
            }
        }
        // It may have a state without any vote, from before the observers fell silent.
        if !verdict.is_unmeasured {
            state.verdict = verdict;
        }
        self.update_verdict(state);
    }

    /// Takes the observers that have not reported yet to be silent.
    pub(crate) fn stop_waiting(&self) {
        let state = &mut *self.state.lock();
        let was_waiting = self.awaits_remote_results(state);
        state.has_stopped_waiting = true;
        if was_waiting {
            self.update_verdict(state);
        }
    }
}

impl State {
    pub(crate) fn never_run_cause(&self) -> Option<&str> {
        self.never_run.as_ref().map(|(cause, _)| &**cause)
    }

    /// Returns whether a vote that its observer can no longer renew must not count: it has been
    /// discarded already, or another observer has seen a change that this one had not caught up with.
    pub(crate) fn is_overtaken(&self, old: &Observation, new: &Observation) -> bool {
        let has_missed =
            |(at, is_up)| is_up != new.health.up && (new.health.streak > 0 || old.measured_at < at);
        old.health.up == new.health.up && (old.is_stale || self.last_change.is_some_and(has_missed))
    }

    /// Takes the vote from those who are not measuring and say otherwise, now that an observer has
    /// seen the endpoint change to `is_up`.
    pub(crate) fn discard_unmeasured(&mut self, is_up: bool) {
        for observation in &mut self.observations {
            observation.is_stale |= observation.is_unmeasured() && observation.health.up != is_up;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::testing::{health, spec};

    fn observation(source: &ObservationSource, is_up: bool) -> Observation {
        Observation::new(source.clone(), None, health(is_up, 1.0))
    }

    fn not_run(source: &ObservationSource, is_up: bool) -> Observation {
        let mut observation = observation(source, is_up);
        observation.health.record_not_run("no sockets");
        observation
    }

    fn server_check(observations: Vec<Observation>) -> CheckState {
        let spec = spec(Observers { server: true, ..Observers::default() });
        CheckState::new(spec, "web".into(), observations, Arc::default())
    }

    #[test]
    fn a_vote_counts_while_it_cannot_be_renewed_until_another_observer_sees_a_change() {
        let [here, other] = [ObservationSource::Direct, ObservationSource::Node("b".into())];
        let check = server_check(vec![observation(&here, true), observation(&other, false)]);

        check.observe(not_run(&here, true));
        check.observe(observation(&other, false));
        assert!(check.verdict().is_up);
        assert_eq!(check.not_run_cause().unwrap(), "no sockets");

        check.observe(observation(&other, true));
        check.observe(observation(&other, false));
        check.observe(not_run(&here, true));
        assert!(!check.verdict().is_up);

        check.observe(observation(&here, true));
        assert!(check.verdict().is_up && check.not_run_cause().is_none());
    }

    #[test]
    fn a_vote_that_was_about_to_follow_a_change_does_not_hold_up_the_failover() {
        let [here, other] = [ObservationSource::Direct, ObservationSource::Node("b".into())];
        let check = server_check(vec![observation(&here, true), observation(&other, true)]);
        let failing = |mut observation: Observation| {
            observation.health.streak = 1;
            observation
        };

        check.observe(observation(&other, false));
        check.observe(failing(observation(&here, true)));
        assert!(check.verdict().is_up);
        check.observe(failing(not_run(&here, true)));
        assert!(!check.verdict().is_up);
    }

    #[test]
    fn a_check_that_has_never_run_is_unmeasured_and_says_why() {
        let check = server_check(Vec::new());
        assert!(check.verdict().is_awaited && check.verdict().is_unmeasured);

        check.report_never_run("no sockets");
        let verdict = check.verdict();
        assert!(!verdict.is_awaited && verdict.is_unmeasured);
        assert_eq!(verdict.error.unwrap(), "not run: no sockets");
    }

    #[test]
    fn the_last_known_health_stands_until_the_first_result() {
        let here = ObservationSource::Direct;
        let check =
            server_check(vec![Observation { is_restored: true, ..observation(&here, true) }]);
        assert!(check.verdict().is_awaited && check.verdict().is_up);

        check.report_never_run("no sockets");
        assert!(check.verdict().is_up);

        check.observe(observation(&here, false));
        assert!(!check.verdict().is_up && check.not_run_cause().is_none());
    }
}
