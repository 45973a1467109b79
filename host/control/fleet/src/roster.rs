//! Which nodes there are, and whether this one is in touch with them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_health::{FleetContact, NODE_TIMEOUT};
use windrose_probe::printable;

use crate::wire::{DUPLICATE_NAME, NodeHeartbeat};

/// A longer gap between two heartbeats means that other messages may have been lost too.
const MAX_GAP: Duration = Duration::from_millis(1800);
/// A node is in touch for this long after a heartbeat that JetStream has confirmed.
const CONTACT_TIMEOUT: Duration = Duration::from_millis(2500);
/// A node that has been in touch for this long has heard every live node.
const DISCOVERY_TIME: Duration = Duration::from_millis(1200);
/// After this long it has also heard those that had to find another broker.
const FULL_DISCOVERY_TIME: Duration = Duration::from_secs(5);
const FORGET_AFTER: Duration = Duration::from_secs(7 * 86_400);
const MAX_NODES: usize = 1000;

/// Where a heartbeat has come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum HeartbeatSource {
    /// The node has just sent it.
    Direct,
    /// The state stream has kept it. It does not show that the node is live.
    Stored,
}

/// Another node.
pub(crate) struct Peer {
    pub heartbeat: NodeHeartbeat,
    pub last_heard: Instant,
    /// Whether a state stream has listed it, be it one that the brokers have since lost.
    pub has_been_stored: bool,
    source: HeartbeatSource,
    /// When it was first heard after its last absence.
    returned_at: Instant,
}

/// The other nodes' last heartbeats, and the fate of this node's.
pub(crate) struct Roster {
    own_name: String,
    boot_id: u64,
    /// What this node last said about itself.
    pub own_heartbeat: NodeHeartbeat,
    pub peers: BTreeMap<Arc<str>, Peer>,
    /// The nodes that an operator has had forgotten, and that have not been heard since.
    pub forgotten: HashSet<String>,
    /// When the first and the last of an unbroken run of confirmed heartbeats were sent.
    confirmed: Option<(Instant, Instant)>,
    /// Why heartbeats were last not confirmed.
    pub last_error: String,
    /// When another node was last heard using this one's name.
    duplicate_heard: Option<Instant>,
    /// Whether the next heartbeat is to be sent at once.
    pub is_heartbeat_due: bool,
    /// Whether a node may have missed this one's check results.
    pub is_resend_due: bool,
}

impl Peer {
    pub fn is_live(&self) -> bool {
        self.source == HeartbeatSource::Direct && self.last_heard.elapsed() < NODE_TIMEOUT
    }
}

impl Roster {
    pub fn new(own_name: &str, boot_id: u64) -> Self {
        Self {
            own_name: own_name.into(),
            boot_id,
            own_heartbeat: NodeHeartbeat::default(),
            peers: BTreeMap::new(),
            forgotten: HashSet::new(),
            confirmed: None,
            last_error: "JetStream has confirmed nothing yet".into(),
            duplicate_heard: None,
            is_heartbeat_due: true,
            is_resend_due: false,
        }
    }

    /// Returns the heartbeat to send.
    pub fn next_heartbeat(&self) -> NodeHeartbeat {
        NodeHeartbeat { boot_id: self.boot_id, ..self.own_heartbeat.clone() }
    }

    /// Records that JetStream has stored the heartbeat that was sent at this time.
    pub fn confirm(&mut self, sent: Instant) {
        self.confirmed = Some(match self.confirmed.filter(|&(_, last)| sent < last + MAX_GAP) {
            Some((first, last)) => (first, last.max(sent)),
            None => (sent, sent),
        });
    }

    /// Returns whether any heartbeat has ever been confirmed.
    pub fn has_been_in_touch(&self) -> bool {
        self.confirmed.is_some()
    }

    pub fn in_touch_since(&self) -> Option<Instant> {
        let (first, last) = self.confirmed?;
        (last.elapsed() < CONTACT_TIMEOUT).then_some(first)
    }

    /// Returns whether this node has been in touch for long enough to have heard every live node.
    pub fn knows_live_nodes(&self) -> bool {
        self.in_touch_since().is_some_and(|since| since.elapsed() >= DISCOVERY_TIME)
    }

    /// Returns the other live nodes, in the order of their names.
    pub fn live(&self) -> impl Iterator<Item = (&Arc<str>, &NodeHeartbeat)> {
        let live = self.peers.iter().filter(|(_, peer)| peer.is_live());
        live.map(|(name, peer)| (name, &peer.heartbeat))
    }

    /// Returns whether a live node that has come back within this time has other versions than
    /// this one.
    pub fn has_disagreeing_peer(&self, within: Duration) -> bool {
        self.peers.values().any(|peer| {
            peer.is_live()
                && peer.returned_at.elapsed() < within
                && peer.heartbeat.versions != self.own_heartbeat.versions
        })
    }

    /// Returns whether a live node has read a later message of the state stream than this one.
    pub fn has_peer_read_past(&self, sequence: u64) -> bool {
        self.live().any(|(_, heartbeat)| heartbeat.last_read > sequence)
    }

    /// Returns the nodes that a change must wait for after the brokers have lost their data, given
    /// those that the state stream lists now. Any of them may have changes that this node has missed,
    /// so it returns them all unless a majority of the fleet has returned.
    pub fn awaited_after_data_loss(&self, in_stream: &HashSet<String>) -> Vec<String> {
        let is_awaited = |(name, peer): &(&Arc<str>, &Peer)| {
            peer.has_been_stored && !peer.is_live() && !in_stream.contains(&***name)
        };
        let awaited = self.peers.iter().filter(is_awaited).map(|(name, _)| name.to_string());
        let awaited: Vec<_> = awaited.collect();
        if 2 * awaited.len() > self.peers.len() { awaited } else { Vec::new() }
    }

    /// If a live node reports an error, returns how many nodes without one sort before this one.
    pub fn rank_among_helpers(&self) -> Option<u32> {
        let helpers = self.live().filter(|(_, heartbeat)| heartbeat.error.is_none());
        let rank = helpers.filter(|(name, _)| ***name < *self.own_name).count();
        self.live().any(|(_, heartbeat)| heartbeat.error.is_some()).then_some(rank as u32)
    }

    /// Removes a node that an operator had forgotten `age` ago, unless it has been heard since.
    pub fn forget(&mut self, name: &str, age: Duration) {
        let is_back = self.peers.get(name).is_some_and(|peer| {
            peer.is_live()
                || (peer.source == HeartbeatSource::Direct && peer.last_heard.elapsed() < age)
        });
        if !is_back && self.peers.remove(name).is_some() && self.forgotten.len() < MAX_NODES {
            self.forgotten.insert(name.into());
        }
    }

    /// Removes the nodes that have not been heard for a week.
    pub fn expire(&mut self) {
        self.peers.retain(|_, peer| peer.last_heard.elapsed() < FORGET_AFTER);
    }

    pub fn is_own_name_duplicated(&self) -> bool {
        self.duplicate_heard.is_some_and(|heard| heard.elapsed() < NODE_TIMEOUT)
    }

    /// Returns a name that two live nodes have.
    pub fn duplicate_name(&self) -> Option<String> {
        if self.is_own_name_duplicated() {
            return Some(self.own_name.clone());
        }
        let found =
            self.live().find(|(_, heartbeat)| heartbeat.error.as_deref() == Some(DUPLICATE_NAME));
        found.map(|(name, _)| name.to_string())
    }

    /// Returns what health checks need in order to tell a silent node from a silent broker.
    pub fn contact(&self) -> FleetContact {
        let heard = self.peers.iter().filter(|(_, peer)| peer.source == HeartbeatSource::Direct);
        let long_run = self.confirmed.filter(|&(first, last)| last - first >= FULL_DISCOVERY_TIME);
        FleetContact {
            heartbeats: heard.map(|(name, peer)| (Arc::clone(name), peer.last_heard)).collect(),
            confirmed_at: long_run.map(|(_, last)| last),
        }
    }

    /// Takes a heartbeat that a node sent `age` ago.
    pub fn receive(
        &mut self,
        name: &str,
        mut heartbeat: NodeHeartbeat,
        age: Duration,
        source: HeartbeatSource,
    ) {
        let Some(heard) = Instant::now().checked_sub(age).filter(|_| age < FORGET_AFTER) else {
            return;
        };
        let is_direct = source == HeartbeatSource::Direct;
        if name == self.own_name {
            if is_direct && heartbeat.boot_id != self.boot_id {
                self.report_duplicate(heard);
            }
            return;
        }

        self.forgotten.remove(name);
        if let Some(peer) = self.peers.get_mut(name) {
            peer.has_been_stored |= !is_direct;
        }
        let known = self.peers.get(name);
        let is_ignored = match known {
            Some(peer) => !is_direct && peer.source == HeartbeatSource::Direct,
            None => self.peers.len() >= MAX_NODES,
        };
        if is_ignored {
            return;
        }

        let was_absent = known.is_none_or(|peer| {
            peer.source == HeartbeatSource::Stored
                || peer.heartbeat.boot_id != heartbeat.boot_id
                || heard > peer.last_heard + MAX_GAP
        });
        let mut returned_at = known.map_or(heard, |peer| peer.returned_at);
        if is_direct && was_absent {
            if !known.is_some_and(Peer::is_live) {
                tracing::info!(node = %printable(name), "a node is up");
            }
            self.is_resend_due = true;
            self.is_heartbeat_due = true;
            returned_at = heard;
        }

        heartbeat.error = heartbeat.error.as_deref().map(printable);
        let has_been_stored = known.map_or(!is_direct, |peer| peer.has_been_stored);
        let peer = Peer { heartbeat, last_heard: heard, has_been_stored, source, returned_at };
        self.peers.insert(name.into(), peer);
    }

    fn report_duplicate(&mut self, heard: Instant) {
        let previous = self.duplicate_heard.replace(heard);
        if previous.is_none_or(|previous| previous.elapsed() > 10 * NODE_TIMEOUT) {
            let name = &self.own_name;
            tracing::error!("another node is also named {name}; give each its own `node`");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receive(roster: &mut Roster, name: &str, boot_id: u64, source: HeartbeatSource) {
        let heartbeat = NodeHeartbeat { boot_id, ..NodeHeartbeat::default() };
        roster.receive(name, heartbeat, Duration::ZERO, source);
    }

    #[test]
    fn a_stored_heartbeat_neither_makes_a_node_live_nor_replaces_a_direct_one() {
        let mut roster = Roster::new("a", 1);
        receive(&mut roster, "b", 2, HeartbeatSource::Stored);
        assert!(!roster.peers["b"].is_live());

        receive(&mut roster, "b", 2, HeartbeatSource::Direct);
        receive(&mut roster, "b", 2, HeartbeatSource::Stored);
        assert!(roster.peers["b"].is_live());
    }

    #[test]
    fn a_node_that_has_restarted_is_sent_everything_again() {
        let mut roster = Roster::new("a", 1);
        let mut is_resend_due_after = |boot_id| {
            receive(&mut roster, "b", boot_id, HeartbeatSource::Direct);
            std::mem::take(&mut roster.is_resend_due)
        };
        assert!(is_resend_due_after(2));
        assert!(!is_resend_due_after(2));
        assert!(is_resend_due_after(3));
    }

    #[test]
    fn only_another_live_run_is_a_duplicate() {
        let mut roster = Roster::new("a", 1);
        receive(&mut roster, "a", 1, HeartbeatSource::Direct);
        receive(&mut roster, "a", 2, HeartbeatSource::Stored);
        assert_eq!(roster.duplicate_name(), None);

        receive(&mut roster, "a", 2, HeartbeatSource::Direct);
        assert_eq!(roster.duplicate_name().as_deref(), Some("a"));
    }

    #[test]
    fn after_a_loss_of_data_changes_wait_for_a_majority() {
        let mut roster = Roster::new("a", 1);
        receive(&mut roster, "b", 2, HeartbeatSource::Stored);
        receive(&mut roster, "c", 3, HeartbeatSource::Stored);
        let listing = |names: &[&str]| names.iter().map(ToString::to_string).collect();
        assert!(roster.awaited_after_data_loss(&listing(&["b", "c"])).is_empty());
        assert!(roster.awaited_after_data_loss(&listing(&["b"])).is_empty());
        assert_eq!(roster.awaited_after_data_loss(&listing(&[])), ["b", "c"]);

        roster.forget("c", Duration::ZERO);
        assert_eq!(roster.awaited_after_data_loss(&listing(&[])), ["b"]);
        receive(&mut roster, "b", 2, HeartbeatSource::Direct);
        assert!(roster.awaited_after_data_loss(&listing(&[])).is_empty());
    }

    #[test]
    fn a_node_is_forgotten_unless_it_has_been_heard_since() {
        let minutes = |count: u64| Duration::from_secs(60 * count);
        let mut roster = Roster::new("a", 1);
        roster.receive("b", NodeHeartbeat::default(), minutes(5), HeartbeatSource::Direct);

        roster.forget("b", minutes(10));
        assert!(roster.peers.contains_key("b"));
        roster.forget("b", minutes(1));
        assert!(roster.peers.is_empty() && roster.forgotten.contains("b"));

        receive(&mut roster, "b", 2, HeartbeatSource::Direct);
        assert!(roster.peers["b"].is_live() && roster.forgotten.is_empty());
    }

    #[test]
    fn a_gap_in_the_confirmations_starts_discovery_again() {
        let mut roster = Roster::new("a", 1);
        let start = Instant::now();
        for seconds in 0..=5 {
            roster.confirm(start + Duration::from_secs(seconds));
        }
        assert!(roster.contact().confirmed_at.is_some());

        roster.confirm(start + Duration::from_secs(8));
        assert_eq!(roster.contact().confirmed_at, None);
    }
}
