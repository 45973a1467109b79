//! Expires observations that are not renewed.
//!
//! Silence on an agent's own connection is the agent's fault. Silence on the broker may be the
//! broker's, and that must not change an answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_probe::Health;

use crate::check::State;
use crate::{CheckState, Observation, ObservationSource, Urgency};

/// A node is live for this long after a heartbeat, and its observations stay valid meanwhile.
pub const NODE_TIMEOUT: Duration = Duration::from_millis(3500);
/// A node sends all its observations again this often.
pub const RESEND_INTERVAL: Duration = Duration::from_secs(10);
/// An observation that a live node leaves out three times expires.
const RESEND_TIMEOUT: Duration = Duration::from_secs(35);
/// What a node whose broker has failed may need, beyond [`NODE_TIMEOUT`], to reach another broker.
const RECONNECT_TIME: Duration = Duration::from_secs(3);
/// A node's observation that has been stale for this long is no longer shown beside fresh ones.
const FORGET_AFTER: Duration = Duration::from_secs(600);

/// What this node knows about its contact with the others.
pub struct FleetContact {
    /// Each node's last heartbeat.
    pub heartbeats: HashMap<Arc<str>, Instant>,
    /// The last time at which this node had been in touch with the broker for long enough that it
    /// would have heard any live node.
    pub confirmed_at: Option<Instant>,
}

/// The validity of an observation that comes through the broker.
struct Validity {
    renewed: Instant,
    expires: Instant,
}

impl CheckState {
    /// Expires the results of directly connected agents. This server's own results never expire.
    pub(crate) fn expire_direct(&self, now: Instant) {
        let state = &mut *self.state.lock();
        let is_waiting = !state.has_stopped_waiting;
        let mut has_expired = false;
        for observation in &mut state.observations {
            let is_direct_agent =
                observation.agent.is_some() && observation.source == ObservationSource::Direct;
            let is_overdue = now > observation.measured_at + self.max_age()
                && !(observation.is_restored && is_waiting);
            if is_direct_agent && is_overdue && !observation.is_stale {
                observation.is_stale = true;
                has_expired = true;
            }
        }

        if has_expired {
            self.offer_to_feed(Urgency::Urgent);
            self.update_verdict(state);
        }
    }

    /// Expires the observations that come through the broker, once it is clear that the broker is
    /// not at fault. Returns whether this server should run a backup probe.
    pub fn expire_relayed(&self, now: Instant, contact: &FleetContact) -> bool {
        let state = &mut *self.state.lock();
        for observation in &mut state.observations {
            let validity = self.validity(observation, contact);
            let is_overdue = validity.is_some_and(|validity| now > validity.expires);
            observation.is_held = is_overdue && !observation.is_stale;
        }

        let has_live_observer = state.observations.iter().any(|observation| {
            !observation.is_stale
                && !observation.is_held
                && !observation.is_backup()
                && !observation.is_unmeasured()
        });
        let needs_backup = !has_live_observer && self.can_have_backup();
        state.has_tried_backup &= needs_backup;
        state.never_run.take_if(|_| self.can_have_backup() && !needs_backup);

        // A backup probe that cannot run must not hide the loss of a site for good.
        let is_hopeless = |&(_, since): &(_, Instant)| now > since + self.max_age();
        let gives_up = needs_backup
            && !state.has_tried_backup
            && state.never_run.as_ref().is_some_and(is_hopeless);
        state.has_tried_backup |= gives_up;

        let has_expired = self.expire_held(state, contact, needs_backup);
        if has_expired {
            self.offer_to_feed(Urgency::Routine);
        }

        let count = state.observations.len();
        state.observations.retain(|observation| match observation.source {
            ObservationSource::Backup => needs_backup,
            ObservationSource::Node(_) => {
                let is_old = observation.is_stale && now > observation.reported_at + FORGET_AFTER;
                !(is_old && has_live_observer)
            }
            ObservationSource::Direct | ObservationSource::Broker => true,
        });
        if has_expired || gives_up || state.observations.len() != count {
            self.update_verdict(state);
        }
        needs_backup
    }

    /// Returns whether a backup probe is about to give its first result. The verdict waits for that,
    /// so that the loss of an observer leaves no gap.
    pub(crate) fn expects_backup(&self, state: &State) -> bool {
        let is_in_fleet = self.outputs.feed.get().is_some();
        is_in_fleet && self.can_have_backup() && !state.has_tried_backup
    }

    /// A value that is read from the wrong place would be worse than an old one.
    fn can_have_backup(&self) -> bool {
        !self.spec.observers.server && self.spec.target.method.protocol.measures_response_time()
    }

    /// Marks a held observation as stale if its observer is gone, or if one that does not depend on
    /// the broker has seen a change since. Returns whether any was.
    fn expire_held(&self, state: &mut State, contact: &FleetContact, needs_backup: bool) -> bool {
        let awaits_backup = needs_backup && !state.has_tried_backup;
        let detection_time = self.max_age().min(NODE_TIMEOUT);
        let mut has_expired = false;

        for observation in state.observations.iter_mut().filter(|found| found.is_held) {
            let Some(Validity { renewed, expires }) = self.validity(observation, contact) else {
                continue;
            };
            let is_gone = !awaits_backup && contact.confirmed_at > Some(expires + RECONNECT_TIME);
            let is_outdated =
                state.last_direct_change.is_some_and(|changed| changed + detection_time > renewed);
            if is_gone || is_outdated {
                observation.is_stale = true;
                observation.is_held = false;
                has_expired = true;
            }
        }
        has_expired
    }

    /// Returns none for an observation that does not come through the broker.
    fn validity(&self, observation: &Observation, contact: &FleetContact) -> Option<Validity> {
        let Observation { measured_at, reported_at, .. } = *observation;
        match &observation.source {
            ObservationSource::Direct | ObservationSource::Backup => None,
            ObservationSource::Broker => {
                Some(Validity { renewed: measured_at, expires: measured_at + self.max_age() })
            }
            ObservationSource::Node(name) => {
                let heartbeat = contact.heartbeats.get(name).copied().unwrap_or(reported_at);
                let latest = reported_at + RESEND_TIMEOUT - NODE_TIMEOUT;
                let renewed = heartbeat.clamp(reported_at, latest);
                Some(Validity { renewed, expires: renewed + NODE_TIMEOUT })
            }
        }
    }
}

impl State {
    /// Returns whether a backup probe's result counts. A firewall may keep this server from an
    /// endpoint that its own site can reach. So a backup counts only once it has agreed with the
    /// verdict, or has got through while nobody else has a vote.
    pub(crate) fn accepts_backup(&mut self, health: &Health) -> bool {
        self.has_tried_backup = true;
        if self.observations.iter().any(Observation::is_backup) {
            return true;
        }

        let has_votes = self.observations.iter().any(|observation| !observation.is_stale);
        if has_votes { health.up == self.verdict.is_up } else { health.up }
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::{Observers, PublicKey};

    use super::*;
    use crate::testing::{health, spec};

    /// Returns a check that only another node runs, and that the node has reported as up.
    fn check_from_a_node() -> CheckState {
        let spec = spec(Observers { nodes: true, ..Observers::default() });
        let check = CheckState::new(spec, "web".into(), Vec::new(), Arc::default());
        check.observe(Observation::new(
            ObservationSource::Node("b".into()),
            None,
            health(true, 1.0),
        ));
        check
    }

    /// Returns a check in a fleet whose only agent has reported by this way, and then stopped.
    fn check_whose_agent_has_stopped(source: ObservationSource) -> CheckState {
        let agent = PublicKey([1; 32]);
        let spec = spec(Observers { agents: [agent].into(), ..Observers::default() });
        let check = CheckState::new(spec, "web".into(), Vec::new(), Arc::default());
        check.outputs.feed.get_or_init(Arc::default);
        let report = Observation::new(source.clone(), Some("fra".into()), health(true, 1.0));
        let report = Observation { agent: Some(agent), ..report };
        check.observe(report.clone());

        match source {
            ObservationSource::Direct => check.expire_direct(Instant::now() + 2 * check.max_age()),
            _ => check.observe(Observation { is_stale: true, ..report }),
        }
        check
    }

    #[test]
    fn the_loss_of_an_agent_leaves_no_gap_before_the_backup_probe_decides() {
        let contact = FleetContact { heartbeats: HashMap::new(), confirmed_at: None };
        for source in [ObservationSource::Direct, ObservationSource::Node("b".into())] {
            for is_up in [true, false] {
                let check = check_whose_agent_has_stopped(source.clone());
                assert!(check.verdict().is_up);
                assert!(check.expire_relayed(Instant::now(), &contact) && check.verdict().is_up);

                check.observe(Observation::new(
                    ObservationSource::Backup,
                    None,
                    health(is_up, 1.0),
                ));
                assert_eq!(check.verdict().is_up, is_up);
            }
        }
    }

    #[test]
    fn a_backup_probe_that_cannot_run_is_given_up_on() {
        let contact = FleetContact { heartbeats: HashMap::new(), confirmed_at: None };
        let check = check_whose_agent_has_stopped(ObservationSource::Direct);
        check.report_never_run("this process may not ping");

        check.expire_relayed(Instant::now(), &contact);
        assert!(check.verdict().is_up);
        check.expire_relayed(Instant::now() + 2 * check.max_age(), &contact);
        assert!(!check.verdict().is_up && check.verdict().is_unknown);
    }

    #[test]
    fn the_loss_of_the_broker_changes_no_verdict() {
        let check = check_from_a_node();
        let contact = FleetContact { heartbeats: HashMap::new(), confirmed_at: None };

        assert!(check.expire_relayed(Instant::now() + Duration::from_secs(3600), &contact));
        check.observe(Observation::new(ObservationSource::Backup, None, health(false, 1.0)));
        assert!(check.verdict().is_up && check.observations()[0].is_held);
    }

    #[test]
    fn the_loss_of_a_node_counts_once_a_backup_probe_has_been_tried() {
        let check = check_from_a_node();
        let later = Instant::now() + Duration::from_secs(60);
        let contact = FleetContact { heartbeats: HashMap::new(), confirmed_at: Some(later) };

        assert!(check.expire_relayed(later, &contact));
        assert!(check.verdict().is_up);

        check.observe(Observation::new(ObservationSource::Backup, None, health(false, 1.0)));
        check.expire_relayed(later, &contact);
        assert!(!check.verdict().is_up && check.verdict().is_unknown);
    }
}
