//! The observations of one check of one address, and the verdict that follows from them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use windrose_agents::{AgentCheck, AgentResult, Connection};
use windrose_link::CheckAssignment;
use windrose_model::{Address, Check, CheckTiming, Observers, PublicKey};
use windrose_probe::Target;

use crate::changes::Listeners;
use crate::verdict::Verdict;
use crate::{HealthChanges, Observation, ObservationFeed, ObservationSource, Urgency, clock};

/// Publishing a value costs every worker a policy `update`, and no two response times are equal.
/// So one is published at once only if it has moved by this share.
const MIN_TIME_CHANGE: f64 = 0.05;
/// A smaller change is published once the last one is this old.
const SMALL_CHANGE_DELAY: Duration = Duration::from_secs(10);
/// Allows for the time that a result waits in an agent's batch, and travels.
const TRANSIT_TIME: Duration = Duration::from_secs(1);

/// Identifies a running check within this process.
pub type CheckId = u64;

/// What is probed, how often, and by whom. Services whose checks have the same spec share them.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CheckSpec {
    pub target: Target,
    pub timing: CheckTiming,
    pub observers: Observers,
    pub quorum: Option<u32>,
}

impl CheckSpec {
    pub(crate) fn new(address: &Address, check: &Check, observers: Observers) -> Self {
        let target = Target { address: address.clone(), method: Arc::clone(&check.method) };
        Self { target, timing: check.timing, observers, quorum: check.quorum }
    }

    /// Returns whether the observation is from one of the check's observers.
    pub(crate) fn accepts(&self, observation: &Observation) -> bool {
        let Observers { server, nodes, agents } = &self.observers;
        match (observation.agent, &observation.source) {
            (Some(agent), _) => agents.contains(&agent),
            (None, ObservationSource::Node(_)) => *server || *nodes,
            (None, ObservationSource::Backup) => !server,
            (None, ObservationSource::Direct | ObservationSource::Broker) => *server,
        }
    }
}

/// Where all checks report to.
#[derive(Default)]
pub(crate) struct CheckOutputs {
    pub(crate) changes: Arc<HealthChanges>,
    /// Set once something has asked for it.
    pub(crate) feed: OnceLock<Arc<ObservationFeed>>,
    /// Notified when an observer first reports on a check.
    pub(crate) first_report: Notify,
    /// Counts the times that an observer has first voted, changed its vote, or lost it.
    pub(crate) changed_votes: AtomicU64,
    pub(crate) not_run_logged: Mutex<Option<Instant>>,
    pub(crate) passes: AtomicU64,
    pub(crate) failures: AtomicU64,
}

/// The state of one check of one address.
pub struct CheckState {
    pub id: CheckId,
    pub spec: CheckSpec,
    /// The check's name in the configuration.
    pub name: String,
    pub(crate) listeners: Arc<Listeners>,
    pub(crate) state: Mutex<State>,
    pub(crate) outputs: Arc<CheckOutputs>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) observations: Vec<Observation>,
    pub(crate) verdict: Verdict,
    /// The value that was last queued for publishing, and when.
    published_value: Option<f64>,
    published_at: Option<Instant>,
    /// When an observer that does not depend on the broker last changed between up and down.
    pub(crate) last_direct_change: Option<Instant>,
    pub(crate) has_tried_backup: bool,
    /// Why this server has not been able to make a first attempt, and since when.
    pub(crate) never_run: Option<(Box<str>, Instant)>,
    /// When an observer last changed its vote, and whether that was to up.
    pub(crate) last_change: Option<(Instant, bool)>,
    /// Whether agents and other nodes have had their time to send a first result.
    pub(crate) has_stopped_waiting: bool,
}

impl CheckState {
    /// Creates a check that goes on from those `observations` that are from its observers.
    pub(crate) fn new(
        spec: CheckSpec,
        name: String,
        mut observations: Vec<Observation>,
        outputs: Arc<CheckOutputs>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);

        observations.retain(|observation| spec.accepts(observation));
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let check =
            Self { id, spec, name, listeners: Arc::default(), state: Mutex::default(), outputs };

        let mut state = check.state.lock();
        state.observations = observations;
        state.verdict = check.verdict_of(&state);
        state.published_value = state.verdict.value;
        drop(state);
        check
    }

    pub fn observations(&self) -> Vec<Observation> {
        self.state.lock().observations.clone()
    }

    /// Takes an observer's result. It ignores anyone who is not among the check's observers.
    pub fn observe(&self, mut observation: Observation) {
        if !self.spec.accepts(&observation) {
            return;
        }
        if !matches!(observation.source, ObservationSource::Node(_)) {
            observation.is_stale = clock::now() > observation.measured_at + self.max_age();
            let CheckOutputs { passes, failures, .. } = &*self.outputs;
            let counter = if observation.health.error.is_none() { passes } else { failures };
            match observation.health.not_run_cause() {
                Some(cause) => self.log_not_run(cause),
                None => _ = counter.fetch_add(1, Relaxed),
            }
        }
        let error = observation.health.error.clone();
        observation.last_error = error.map(|error| Arc::new((observation.measured_at, error)));

        let state = &mut *self.state.lock();
        if observation.observer_name().is_none() {
            state.never_run = None;
        }
        if observation.is_backup() && !state.accepts_backup(&observation.health) {
            return self.update_verdict(state);
        }

        let previous = state.observations.iter().position(|previous| {
            previous.agent == observation.agent && previous.source == observation.source
        });
        match previous.map(|index| (index, &state.observations[index])) {
            Some((_, old)) if old.reported_at > observation.reported_at && !old.is_restored => {
                return;
            }
            Some((index, _)) => self.replace_observation(state, index, observation),
            None => self.add_observation(state, observation),
        }

        let was_awaited = state.verdict.is_awaited;
        self.update_verdict(state);
        if was_awaited {
            self.outputs.first_report.notify_waiters();
        }
    }

    pub(crate) fn verdict(&self) -> Verdict {
        self.state.lock().verdict.clone()
    }

    /// Returns when an agent or another node last measured.
    pub(crate) fn last_remote_result(&self) -> Option<Instant> {
        let observations = &self.state.lock().observations;
        let remote = observations
            .iter()
            .filter(|found| found.observer_name().is_some() && !found.is_restored);
        remote.map(|observation| observation.measured_at).max()
    }

    /// Returns the age beyond which an observation is stale.
    pub(crate) fn max_age(&self) -> Duration {
        self.spec.timing.max_result_age(&self.spec.target.method) + TRANSIT_TIME
    }

    pub(crate) fn offer_to_feed(&self, urgency: Urgency) {
        if let Some(feed) = self.outputs.feed.get() {
            feed.push_changed(self.id, urgency);
        }
    }

    /// Recomputes the verdict, and queues the listeners if it has changed enough.
    pub(crate) fn update_verdict(&self, state: &mut State) {
        let mut verdict = self.verdict_of(state);
        // The others' silence takes the endpoint down only once this server has had its own try.
        let is_untried = self.spec.observers.server || self.expects_backup(state);
        let is_held_up = verdict.is_unknown && state.verdict.is_up && is_untried;
        // What has been known is not forgotten for want of a new result.
        if is_held_up || verdict.is_unmeasured && !state.verdict.is_unmeasured {
            verdict = Verdict { is_awaited: verdict.is_awaited, ..state.verdict.clone() };
        }
        // An agent that has just started has no rate yet.
        verdict.value = verdict.value.or(state.verdict.value);

        let endpoint = &self.spec.target.address;
        let check = &self.name;
        match (state.verdict.is_down(), verdict.is_down()) {
            (false, true) => {
                let error = verdict.error.as_deref().unwrap_or_default();
                tracing::warn!(%endpoint, %check, %error, "{endpoint} is down");
            }
            (true, false) => tracing::info!(%endpoint, %check, "{endpoint} is up"),
            _ => {}
        }

        let has_changed = state.verdict.flags() != verdict.flags();
        self.outputs.changed_votes.fetch_add(has_changed.into(), Relaxed);
        let now = clock::now();
        // An endpoint that is down has no new values, but reports on it show that others' observers
        // have been silent alone.
        let is_overdue = (state.published_value != verdict.value || verdict.is_down())
            && state.published_at.is_none_or(|at| now >= at + SMALL_CHANGE_DELAY);
        let urgency = self.urgency_of(has_changed, state.published_value, verdict.value);
        if let Some(urgency) = urgency.or(is_overdue.then_some(Urgency::Routine)) {
            state.published_value = verdict.value;
            state.published_at = Some(now);
            self.outputs.changes.push(&self.listeners, urgency);
        }
        state.verdict = verdict;
    }

    fn verdict_of(&self, state: &State) -> Verdict {
        let is_awaited = self.awaits_own_result(state) || self.awaits_remote_results(state);
        let is_untried = is_awaited || state.never_run.is_some() || self.expects_backup(state);
        if state.observations.is_empty() && is_untried {
            return Verdict { is_awaited, ..Verdict::unmeasured(state.never_run_cause()) };
        }
        Verdict { is_awaited, ..Verdict::of(&self.spec, &state.observations) }
    }

    fn add_observation(&self, state: &mut State, observation: Observation) {
        if observation.is_first_hand() {
            self.offer_to_feed(Urgency::Urgent);
        }
        self.outputs.changed_votes.fetch_add(1, Relaxed);
        // That anyone reports bears on the service's other endpoints, whose observers are silent.
        self.outputs.changes.push(&self.listeners, Urgency::Urgent);

        // An agent's result may have come by another way before the start.
        let is_superseded =
            |old: &Observation| old.agent.is_some() && old.agent == observation.agent;
        state.observations.retain(|old| !(old.is_restored && is_superseded(old)));
        state.observations.reserve_exact(1);
        state.observations.push(observation);
    }

    fn replace_observation(&self, state: &mut State, index: usize, mut new: Observation) {
        let is_direct = matches!(new.source, ObservationSource::Direct | ObservationSource::Backup);
        if state.observations[index].health.up != new.health.up {
            self.outputs.changed_votes.fetch_add(1, Relaxed);
            state.discard_unmeasured(new.health.up);
            state.last_change = Some((new.reported_at, new.health.up));
            if is_direct {
                state.last_direct_change = Some(new.reported_at);
            }
        }

        new.is_stale |= new.is_unmeasured() && state.is_overtaken(&state.observations[index], &new);
        let old = &mut state.observations[index];

        let flags = |found: &Observation| {
            (found.health.up, found.health.streak > 0, found.is_stale, found.is_unmeasured())
        };
        let urgency =
            self.urgency_of(flags(old) != flags(&new), old.health.value, new.health.value);
        if let Some(urgency) = urgency.filter(|_| new.is_first_hand()) {
            self.offer_to_feed(urgency);
        }

        new.last_error = new.last_error.or(old.last_error.take());
        *old = new;
    }

    /// Returns how soon a difference must be passed on, or none if it can wait.
    fn urgency_of(
        &self,
        has_state_changed: bool,
        old: Option<f64>,
        new: Option<f64>,
    ) -> Option<Urgency> {
        let is_time = self.spec.target.method.protocol.measures_response_time();
        let has_moved = match (old, new) {
            (Some(old), Some(new)) if is_time => (new - old).abs() > MIN_TIME_CHANGE * old.abs(),
            _ => old != new,
        };
        if has_state_changed {
            Some(Urgency::Urgent)
        } else {
            has_moved.then_some(Urgency::Routine)
        }
    }
}

impl AgentCheck for CheckState {
    fn instruction_for(&self, agent: PublicKey) -> Option<CheckAssignment> {
        let CheckSpec { target, timing, observers, .. } = &self.spec;
        observers.agents.contains(&agent).then(|| CheckAssignment {
            id: self.id,
            address: target.address.to_string(),
            method: (*target.method).clone(),
            timing: *timing,
        })
    }

    fn report(&self, AgentResult { agent, site, connection, health, age }: AgentResult) {
        let source = match connection {
            Connection::Direct(_) => ObservationSource::Direct,
            Connection::Broker => ObservationSource::Broker,
        };
        let observation = Observation::new(source, Some(site), health);
        if let Some(measured_at) = observation.measured_at.checked_sub(age) {
            self.observe(Observation { agent: Some(agent), measured_at, ..observation });
        }
    }

    fn expire_reports(&self, now: Instant) {
        self.expire_direct(now);
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::Protocol;

    use super::*;
    use crate::HealthListener;
    use crate::testing::{health, spec};

    struct Service;

    impl HealthListener for Service {
        fn health_changed(&self) {}
    }

    /// Returns a check, and a function that gives it a result and counts the urgent and the routine
    /// changes that this has queued.
    fn watched(protocol: Protocol) -> (Arc<CheckState>, impl Fn(bool, f64) -> [usize; 2]) {
        let mut spec = spec(Observers { server: true, ..Observers::default() });
        Arc::make_mut(&mut spec.target.method).protocol = protocol;
        let check = Arc::new(CheckState::new(spec, "web".into(), Vec::new(), Arc::default()));
        let service: Arc<dyn HealthListener> = Arc::new(Service);
        check.listeners.add(&Arc::downgrade(&service));

        (Arc::clone(&check), move |is_up, value| {
            check.observe(Observation::new(ObservationSource::Direct, None, health(is_up, value)));
            let changes = &check.outputs.changes;
            [Urgency::Urgent, Urgency::Routine].map(|urgency| changes.take(urgency).len())
        })
    }

    #[test]
    fn a_change_of_state_is_urgent_and_a_small_change_of_response_time_comes_later() {
        let (check, queued_after) = watched(Protocol::Tcp);
        assert_eq!(queued_after(true, 100.0), [1, 0]);
        assert_eq!(queued_after(true, 104.0), [0, 0]);
        assert_eq!(queued_after(true, 108.0), [0, 1]);
        assert_eq!(queued_after(false, 108.0), [1, 0]);

        assert_eq!(queued_after(false, 109.0), [0, 0]);
        check.state.lock().published_at = Instant::now().checked_sub(SMALL_CHANGE_DELAY);
        assert_eq!(queued_after(false, 109.0), [0, 1]);
    }

    #[test]
    fn every_change_of_a_value_that_is_read_is_published() {
        let (_, queued_after) = watched(Protocol::Agent);
        assert_eq!(queued_after(true, 960.0), [1, 0]);
        assert_eq!(queued_after(true, 1005.0), [0, 1]);
        assert_eq!(queued_after(true, 1005.0), [0, 0]);
    }

    #[test]
    fn an_agent_that_is_not_an_observer_is_ignored() {
        let spec = spec(Observers { agents: [PublicKey([1; 32])].into(), ..Observers::default() });
        let check = CheckState::new(spec, "web".into(), Vec::new(), Arc::default());
        let observation = Observation::new(ObservationSource::Direct, None, health(true, 1.0));

        check.observe(Observation { agent: Some(PublicKey([2; 32])), ..observation.clone() });
        assert!(check.verdict().is_awaited && !check.verdict().is_up);
        check.observe(Observation { agent: Some(PublicKey([1; 32])), ..observation });
        assert!(!check.verdict().is_awaited && check.verdict().is_up);
    }
}
