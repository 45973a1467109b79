//! What becomes of an opinion that is not renewed. Silence on an agent's own connection is the agent's.
//! Silence on the broker may be the broker's, and that must not change an answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_probe::Health;

use super::{Carrier, Opinion, Panel, State};
use crate::control::lock;

/// A node is live for this long after a heartbeat, and vouches for its opinions meanwhile.
pub(crate) const LIVE: Duration = Duration::from_millis(3500);
/// A node says all its opinions again this often. One that it leaves out three times is given up.
pub(crate) const RETELL_EVERY: Duration = Duration::from_secs(10);
const RETOLD_WITHIN: Duration = Duration::from_secs(35);
/// What a node whose broker has gone silent may need beyond [`LIVE`] to reach another.
const RECONNECTING: Duration = Duration::from_secs(3);
/// An opinion that has been stale this long is no longer worth showing beside others.
const FORGOTTEN: Duration = Duration::from_secs(600);

pub(crate) struct Contact {
    /// Each node's last heartbeat.
    pub(crate) heard: HashMap<Arc<str>, Instant>,
    /// The last time at which this node is known to have been in touch with the fleet, and for long enough
    /// that others would have been heard.
    pub(crate) sure_at: Option<Instant>,
}

impl Panel {
    /// Sets aside what directly linked agents have not renewed. This server's own probe does that by itself.
    pub(crate) fn expire(&self, now: Instant) {
        let mut state = lock(&self.state);
        let is_due = |it: &&mut Opinion| {
            it.agent.is_some()
                && it.carrier == Carrier::Direct
                && !it.is_stale
                && now > it.at + self.shelf_life()
        };
        if state.opinions.iter_mut().filter(is_due).map(|it| it.is_stale = true).count() > 0 {
            self.tell_nodes(true);
            self.judge_again(&mut state, false);
        }
    }

    /// Does as much for what comes through the broker. Returns whether this server should stand in.
    pub(crate) fn reckon(&self, now: Instant, contact: &Contact) -> bool {
        let (state, shelf_life) = (&mut *lock(&self.state), self.shelf_life());
        // When it was last vouched for, and when it is overdue.
        let terms = |it: &Opinion| match &it.carrier {
            Carrier::Direct | Carrier::StandIn => None,
            Carrier::Broker => Some((it.at, it.at + shelf_life)),
            Carrier::Node(name) => {
                let beat = contact.heard.get(name).map_or(it.said, |&beat| beat.max(it.said));
                let last = beat.min(it.said + RETOLD_WITHIN - LIVE);
                Some((last, last + LIVE))
            }
        };
        for opinion in &mut state.opinions {
            opinion.is_held = !opinion.is_stale && terms(opinion).is_some_and(|(_, due)| now > due);
        }
        let is_heard = state
            .opinions
            .iter()
            .any(|it| !it.is_stale && !it.is_held && it.carrier != Carrier::StandIn);
        // A figure read from the wrong place would be worse than an old one.
        let stands_in = !is_heard
            && !self.brief.observers.server
            && self.brief.target.method.protocol.measures_response_time();
        state.has_tried_stand_in &= stands_in;

        let (count, mut has_changed) = (state.opinions.len(), false);
        for opinion in state.opinions.iter_mut().filter(|it| it.is_held) {
            let Some((last, due)) = terms(opinion) else { continue };
            let is_gone = contact.sure_at > Some(due + RECONNECTING)
                && (!stands_in || state.has_tried_stand_in);
            let is_outdated =
                state.turned.is_some_and(|turned| turned + shelf_life.min(LIVE) > last);
            if is_gone || is_outdated {
                (opinion.is_stale, opinion.is_held, has_changed) = (true, false, true);
            }
        }
        state.opinions.retain(|it| match it.carrier {
            Carrier::StandIn => stands_in,
            Carrier::Node(_) => !(is_heard && it.is_stale && now > it.said + FORGOTTEN),
            Carrier::Direct | Carrier::Broker => true,
        });
        if has_changed {
            self.tell_nodes(false);
        }
        if has_changed || state.opinions.len() != count {
            self.judge_again(state, false);
        }
        stands_in
    }
}

impl State {
    /// A firewall may keep this server from an endpoint that its own site can reach. So a stand-in counts
    /// only once it has agreed with the verdict, or has got through while nobody else has a say.
    pub(super) fn heeds_stand_in(&mut self, health: &Health) -> bool {
        self.has_tried_stand_in = true;
        let has_no_say = self.opinions.iter().all(|it| it.is_stale);
        self.opinions.iter().any(|it| it.carrier == Carrier::StandIn)
            || if has_no_say { health.up } else { health.up == self.verdict.up }
    }
}
