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
use crate::{HealthChanges, Observation, ObservationFeed, ObservationSource, Urgency};

/// A value must move by this share to be published, which costs every worker a policy `update`.
const MIN_VALUE_CHANGE: f64 = 0.05;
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
    fn accepts(&self, observation: &Observation) -> bool {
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
    outputs: Arc<CheckOutputs>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) observations: Vec<Observation>,
    pub(crate) verdict: Verdict,
    /// The value that was last queued for publishing.
    published_value: Option<f64>,
    /// When an observer that does not depend on the broker last changed between up and down.
    pub(crate) last_direct_change: Option<Instant>,
    pub(crate) has_tried_backup: bool,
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
        let verdict = Verdict::of(&spec, &observations);
        let state =
            State { published_value: verdict.value, observations, verdict, ..State::default() };
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Self { id, spec, name, listeners: Arc::default(), state: Mutex::new(state), outputs }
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
            observation.is_stale = observation.measured_at.elapsed() > self.max_age();
            let CheckOutputs { passes, failures, .. } = &*self.outputs;
            let counter = if observation.health.error.is_none() { passes } else { failures };
            counter.fetch_add(1, Relaxed);
        }
        let error = observation.health.error.clone();
        observation.last_error = error.map(|error| Arc::new((observation.measured_at, error)));

        let state = &mut *self.state.lock();
        if observation.is_backup() && !state.accepts_backup(&observation.health) {
            return;
        }

        let is_first = state.observations.is_empty();
        let previous = state.observations.iter().position(|previous| {
            previous.agent == observation.agent && previous.source == observation.source
        });
        match previous {
            Some(index) if state.observations[index].reported_at > observation.reported_at => {
                return;
            }
            Some(index) => self.replace_observation(state, index, observation),
            None => self.add_observation(state, observation),
        }
        self.update_verdict(state, is_first);
    }

    pub(crate) fn verdict(&self) -> Verdict {
        self.state.lock().verdict.clone()
    }

    /// Returns when an agent or another node last measured.
    pub(crate) fn last_remote_result(&self) -> Option<Instant> {
        let observations = &self.state.lock().observations;
        let remote =
            observations.iter().filter(|observation| observation.observer_name().is_some());
        remote.map(|observation| observation.measured_at).max()
    }

    /// Returns whether this server runs the check, and has no result yet.
    pub(crate) fn awaits_own_result(&self) -> bool {
        let is_own = |observation: &Observation| {
            observation.agent.is_none() && observation.source == ObservationSource::Direct
        };
        self.spec.observers.server && !self.state.lock().observations.iter().any(is_own)
    }

    /// Returns whether an agent or another node has yet to report, and no backup probe has.
    pub(crate) fn awaits_remote_results(&self) -> bool {
        let observations = &self.state.lock().observations;
        let is_missing = |agent: Option<PublicKey>| {
            !observations.iter().any(|found| found.agent == agent || found.is_backup())
        };
        let Observers { nodes, agents, .. } = &self.spec.observers;
        agents.iter().any(|&agent| is_missing(Some(agent))) || *nodes && is_missing(None)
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
    pub(crate) fn update_verdict(&self, state: &mut State, is_first: bool) {
        let mut verdict = Verdict::of(&self.spec, &state.observations);
        // An agent that has just started has no rate yet.
        verdict.value = verdict.value.or(state.verdict.value);

        let endpoint = &self.spec.target.address;
        let check = &self.name;
        let was_up = is_first || state.verdict.is_up;
        if was_up && !verdict.is_up {
            let error = verdict.error.as_deref().unwrap_or_default();
            tracing::warn!(%endpoint, %check, %error, "{endpoint} is down");
        } else if !was_up && verdict.is_up {
            tracing::info!(%endpoint, %check, "{endpoint} is up");
        }

        let flags = |verdict: &Verdict| (verdict.is_up, verdict.is_changing, verdict.is_unknown);
        let has_changed = flags(&state.verdict) != flags(&verdict);
        if let Some(urgency) = urgency_of(has_changed, state.published_value, verdict.value) {
            state.published_value = verdict.value;
            self.outputs.changes.push(&self.listeners, urgency);
        }
        state.verdict = verdict;
    }

    fn add_observation(&self, state: &mut State, observation: Observation) {
        if observation.is_first_hand() {
            self.offer_to_feed(Urgency::Urgent);
        }
        state.observations.reserve_exact(1);
        state.observations.push(observation);
        self.outputs.first_report.notify_one();
    }

    fn replace_observation(&self, state: &mut State, index: usize, mut new: Observation) {
        let old = &mut state.observations[index];
        let is_direct = matches!(new.source, ObservationSource::Direct | ObservationSource::Backup);
        if is_direct && old.health.up != new.health.up {
            state.last_direct_change = Some(new.reported_at);
        }

        let flags =
            |found: &Observation| (found.health.up, found.health.streak > 0, found.is_stale);
        let urgency = urgency_of(flags(old) != flags(&new), old.health.value, new.health.value);
        if let Some(urgency) = urgency.filter(|_| new.is_first_hand()) {
            self.offer_to_feed(urgency);
        }

        new.last_error = new.last_error.or(old.last_error.take());
        *old = new;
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

/// Returns how soon a difference must be passed on, or none if it is too small.
fn urgency_of(has_state_changed: bool, old: Option<f64>, new: Option<f64>) -> Option<Urgency> {
    let has_moved = match (old, new) {
        (Some(old), Some(new)) => (new - old).abs() > MIN_VALUE_CHANGE * old.abs(),
        _ => old != new,
    };
    if has_state_changed { Some(Urgency::Urgent) } else { has_moved.then_some(Urgency::Routine) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::HealthListener;
    use crate::testing::{health, spec};

    struct Service;

    impl HealthListener for Service {
        fn health_changed(&self) {}
    }

    #[test]
    fn a_change_of_state_is_urgent_and_a_small_change_of_value_is_not_published() {
        let outputs = Arc::new(CheckOutputs::default());
        let spec = spec(Observers { server: true, ..Observers::default() });
        let check = CheckState::new(spec, "web".into(), Vec::new(), Arc::clone(&outputs));
        let service: Arc<dyn HealthListener> = Arc::new(Service);
        check.listeners.add(&Arc::downgrade(&service));
        let queued_after = |is_up, value| {
            check.observe(Observation::new(ObservationSource::Direct, None, health(is_up, value)));
            [Urgency::Urgent, Urgency::Routine].map(|urgency| outputs.changes.take(urgency).len())
        };

        assert_eq!(queued_after(true, 100.0), [1, 0]);
        assert_eq!(queued_after(true, 104.0), [0, 0]);
        assert_eq!(queued_after(true, 108.0), [0, 1]);
        assert_eq!(queued_after(false, 108.0), [1, 0]);
    }

    #[test]
    fn an_agent_that_is_not_an_observer_is_ignored() {
        let spec = spec(Observers { agents: [PublicKey([1; 32])].into(), ..Observers::default() });
        let check = CheckState::new(spec, "web".into(), Vec::new(), Arc::default());
        let observation = Observation::new(ObservationSource::Direct, None, health(true, 1.0));

        check.observe(Observation { agent: Some(PublicKey([2; 32])), ..observation.clone() });
        assert!(check.awaits_remote_results() && !check.verdict().is_up);
        check.observe(Observation { agent: Some(PublicKey([1; 32])), ..observation });
        assert!(!check.awaits_remote_results() && check.verdict().is_up);
    }
}
