//! Turns changes into events, and into lines of the audit log.

use serde::Serialize;
use windrose_history::{Event, Kind};
use windrose_probe::printable;
use windrose_steer::EndpointState;

use crate::Control;
use crate::api::Action;
use crate::control::lock;
use crate::deployment::Watched;
use crate::drains::Target;
use crate::policy_status::time;
use crate::rollout::{BY_FILE, BY_SERVER, Entry, Rollouts, unix_ms};

/// What has become of a service's endpoints.
#[derive(Clone, Default)]
pub(crate) struct Course {
    /// Whether each is up, and drained.
    states: Vec<(bool, bool)>,
    /// When that last changed, and each one's answers by then.
    pub(crate) change: Option<(u64, Vec<u64>)>,
}

/// A line of the audit log.
#[derive(Default, Serialize)]
pub(crate) struct Audit<'a> {
    pub(crate) by: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<std::net::IpAddr>,
    pub(crate) action: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) service: Option<&'a str>,
    pub(crate) refused: bool,
    pub(crate) message: &'a str,
}

pub(crate) fn event(kind: Kind, message: impl Into<String>, by: &str) -> Event {
    Event { unix_ms: unix_ms(), kind, message: message.into(), by: by.into(), ..Event::default() }
}

impl Course {
    /// Goes on from the service's form before a reload. An endpoint that is new counts as having been up.
    pub(crate) fn after(earlier: Option<&Watched>, service: &windrose_model::Service) -> Self {
        let before = earlier.map(|it| (&it.service.config, lock(&it.course).clone()));
        match before {
            Some((config, course)) if config.has_same_endpoints(service) => course,
            _ => {
                let state = |endpoint| {
                    let (config, course) = before.as_ref()?;
                    course
                        .states
                        .get(config.pool.endpoints.iter().position(|it| it.is_same(endpoint))?)
                        .copied()
                };
                let states =
                    service.pool.endpoints.iter().map(|it| state(it).unwrap_or((true, false)));
                Self { states: states.collect(), change: None }
            }
        }
    }
}

impl Control {
    pub(crate) fn audit(&self, change: Audit) {
        #[derive(Serialize)]
        struct Line<'a> {
            time: String,
            #[serde(flatten)]
            change: Audit<'a>,
        }
        self.loggers.audit(&Line { time: time(unix_ms()), change });
    }

    /// Call it with every state that is published.
    pub(crate) fn note_states(&self, watched: &Watched, states: &[EndpointState]) {
        let (course, config) = (&mut *lock(&watched.course), &watched.service.config);
        let mut has_changed = false;
        for (index, (state, before)) in states.iter().zip(&mut course.states).enumerate() {
            let (was_up, was_drained) = std::mem::replace(before, (state.up, state.drained));
            has_changed |= (was_up, was_drained) != *before;
            if was_up != state.up {
                let (endpoint, kind) =
                    (&config.pool.endpoints[index], if state.up { Kind::Up } else { Kind::Down });
                self.history.note(Event {
                    service: watched.name.clone(),
                    endpoint: endpoint.address.to_string(),
                    site: endpoint.site.as_ref().map(|it| it.name.clone()).unwrap_or_default(),
                    ..event(
                        kind,
                        watched.error(index).filter(|_| !state.up).unwrap_or_default(),
                        "",
                    )
                });
            }
        }
        if has_changed {
            course.change = Some((
                unix_ms(),
                (0..states.len()).map(|it| watched.service.tally.answers(it)).collect(),
            ));
        }
    }

    pub(crate) fn drain_event((service, name): &Target, drained: bool, by: &str) -> Event {
        let event = event(if drained { Kind::Drain } else { Kind::Undrain }, "", by);
        match service.is_empty() {
            true => Event { site: printable(name), ..event },
            false => Event { service: printable(service), endpoint: printable(name), ..event },
        }
    }

    /// For a change that another node has made and recorded. A node that collects will get that record.
    pub(crate) fn note_echo(&self, event: Event, message: &str, collects: bool) {
        let (action, service) = (format!("{:?}", event.kind).to_lowercase(), Some(&*event.service));
        self.audit(Audit {
            by: &event.by,
            action: &action,
            service: service.filter(|it| !it.is_empty()),
            message,
            ..Audit::default()
        });
        if !collects {
            self.history.note(event);
        }
    }

    /// Makes events of the entries that `after` has gained. Those that no request to this node has led to
    /// are audited too.
    pub(crate) fn note_rollouts(&self, before: &Rollouts, after: &Rollouts, are_adopted: bool) {
        for (service, role, rollout) in after.iter() {
            let known = before.get(service, role).map_or(&[][..], |it| &it.history);
            for entry in rollout.history.iter().filter(|it| !known.contains(it)) {
                let Entry { unix_ms, by, action, version, note } = entry;
                let verb = match action {
                    Action::Load => "loaded",
                    Action::Trial => "began a trial of",
                    Action::Promote => "promoted",
                    Action::EndTrial => "ended the trial of",
                    Action::Rollback => "rolled back to",
                };
                let note = note.as_ref().map(|it| format!(": {it}")).unwrap_or_default();
                let message = format!("{verb} {} = {version}{note}", role.key());
                if are_adopted || [BY_FILE, BY_SERVER].contains(&&**by) {
                    self.audit(Audit {
                        by,
                        action: "policy",
                        service: Some(service),
                        message: &message,
                        ..Audit::default()
                    });
                }
                self.history.note(Event {
                    unix_ms: *unix_ms,
                    service: service.into(),
                    ..event(Kind::Policy, message, by)
                });
            }
        }
    }
}
