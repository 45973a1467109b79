//! Which nodes are there, and whether this one is in touch with them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};
use windrose_nats::{Delivery, Stream};
use windrose_probe::printable;

use super::Fleet;
use super::wire::{Beat, NAMESAKE};
use crate::control::lock;
use crate::panel::{Contact, LIVE};

const BEAT_EVERY: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// What the stream remembers of a node that has gone is up to this old.
const RECORD_EVERY: Duration = Duration::from_secs(10);
/// A longer gap between two heartbeats means that other messages may have been lost too.
const GAP: Duration = Duration::from_millis(1800);
/// A node is in touch for this long after a heartbeat that JetStream has confirmed.
const TOUCH: Duration = Duration::from_millis(2500);
/// When it has been so for this long it has heard every live node; and after so long also those that had to
/// find another broker.
const ACQUAINTED: Duration = Duration::from_millis(1200);
const SURE: Duration = Duration::from_secs(5);
const FORGOTTEN: Duration = Duration::from_secs(7 * 86_400);
const NODES: usize = 1000;

pub(super) struct Peer {
    pub beat: Beat,
    pub heard: Instant,
    /// Whether that is only what the stream remembers.
    is_hearsay: bool,
    /// When it was first heard after its last absence.
    back: Instant,
}

pub(super) struct Roster {
    boot: u64,
    own: Beat,
    pub peers: BTreeMap<Arc<str>, Peer>,
    /// When the first and the last of an unbroken run of confirmed heartbeats were sent.
    run: Option<(Instant, Instant)>,
    failure: String,
    /// When another node was last heard using our name.
    pub namesake: Option<Instant>,
    wants_beat: bool,
    /// Whether a node may have missed what this one has said.
    pub wants_retelling: bool,
}

impl Roster {
    pub fn new(boot: u64) -> Self {
        let (own, peers, run, namesake) = Default::default();
        Self {
            boot,
            own,
            peers,
            run,
            failure: "JetStream has confirmed nothing yet".into(),
            namesake,
            wants_beat: true,
            wants_retelling: false,
        }
    }
}

impl Peer {
    pub fn is_live(&self) -> bool {
        !self.is_hearsay && self.heard.elapsed() < LIVE
    }
}

impl Roster {
    pub fn beat_soon(&mut self) {
        self.wants_beat = true;
    }

    /// Since when, if it is.
    fn in_touch(&self) -> Option<Instant> {
        self.run.filter(|(_, last)| last.elapsed() < TOUCH).map(|(first, _)| first)
    }

    pub fn is_acquainted(&self) -> bool {
        self.in_touch().is_some_and(|since| since.elapsed() >= ACQUAINTED)
    }

    pub fn live(&self) -> impl Iterator<Item = (&Arc<str>, &Beat)> {
        self.peers.iter().filter(|(_, it)| it.is_live()).map(|(name, it)| (name, &it.beat))
    }

    /// Whether a node that has come back within this time has other versions than ours.
    pub fn has_straggler(&self, within: Duration) -> bool {
        self.peers.values().any(|it| {
            it.is_live() && it.back.elapsed() < within && it.beat.versions != self.own.versions
        })
    }

    pub fn contact(&self) -> Contact {
        let heard = self
            .peers
            .iter()
            .filter(|(_, it)| !it.is_hearsay)
            .map(|(name, it)| (Arc::clone(name), it.heard));
        Contact {
            heard: heard.collect(),
            sure_at: self.run.filter(|&(first, last)| last - first >= SURE).map(|(_, last)| last),
        }
    }

    fn confirm(&mut self, sent: Instant) {
        self.run = Some(match self.run.filter(|&(_, last)| sent < last + GAP) {
            Some((first, last)) => (first, last.max(sent)),
            None => (sent, sent),
        });
    }
}

impl Fleet {
    pub(super) async fn keep_beating(self: Arc<Self>) {
        let (mut beaten, mut recorded, mut connections) = (Instant::now(), None::<Instant>, 0);
        let (mut preparing, mut was_in_touch) = (tokio::spawn(async {}), None);
        loop {
            sleep(LOOK_EVERY).await;
            let is_in_touch = self.cut_off().is_none();
            match (was_in_touch, self.cut_off()) {
                (Some(true), Some(cause)) => {
                    tracing::warn!("cut off from the fleet, and serving alone: {cause}")
                }
                (None | Some(false), None) => tracing::info!("in touch with the fleet"),
                _ => {}
            }
            was_in_touch = Some(is_in_touch);
            if self.broker.check_connection().is_err() {
                continue;
            }
            let boot = {
                let mut roster = lock(&self.roster);
                let is_new =
                    std::mem::replace(&mut connections, self.broker.connections()) != connections;
                roster.wants_retelling |= is_new;
                if !(std::mem::take(&mut roster.wants_beat)
                    || is_new
                    || beaten.elapsed() >= BEAT_EVERY)
                {
                    continue;
                }
                roster.boot
            };
            beaten = Instant::now();
            if !is_in_touch && preparing.is_finished() {
                preparing = tokio::spawn(Arc::clone(&self).prepare_for_beats());
            }
            // A new connection may be to brokers that have lost their data.
            recorded = recorded.filter(|_| is_in_touch && self.ledger.is_whole());
            let records = is_in_touch
                && self.ledger.is_whole()
                && recorded.is_none_or(|it| it.elapsed() >= RECORD_EVERY);
            recorded = if records { Some(beaten) } else { recorded };
            tokio::spawn(Arc::clone(&self).beat(boot, records));
        }
    }

    async fn prepare_for_beats(self: Arc<Self>) {
        let prepared = self.broker.prepare(Stream::Recent).await;
        let mut roster = lock(&self.roster);
        match prepared {
            Ok(()) if roster.run.is_none() => roster.beat_soon(),
            Ok(()) => {}
            Err(cause) => roster.failure = cause.to_string(),
        }
    }

    async fn beat(self: Arc<Self>, boot: u64, records: bool) {
        // A reload holds `current` while it builds, which must not pass for the node's death.
        if let Ok(Ok(current)) = timeout(LOOK_EVERY, self.control.current()).await {
            let own = self.own_beat(&current);
            lock(&self.roster).own = own;
        }
        let (beat, sent) = (Beat { boot, ..lock(&self.roster).own.clone() }, Instant::now());
        let node = &self.broker.node;
        match self.broker.keep(Stream::Recent, &format!("beat.{node}"), &beat, None).await {
            Ok(_) => lock(&self.roster).confirm(sent),
            Err(failure) => {
                // Until the first success, why the stream cannot be made says more.
                let mut roster = lock(&self.roster);
                if roster.run.is_some() {
                    roster.failure = failure.to_string();
                }
            }
        }
        if records {
            drop(self.broker.tell(Stream::State, &format!("node.{node}"), &beat).await);
        }
    }

    pub(super) fn hear_beat(&self, delivery: &Delivery, is_live: bool) {
        let Some((name, mut beat)) = delivery.read::<Beat>() else { return };
        let Some(heard) =
            Instant::now().checked_sub(delivery.age).filter(|_| delivery.age < FORGOTTEN)
        else {
            return;
        };
        let mut roster = lock(&self.roster);
        if name == self.broker.node {
            if is_live
                && beat.boot != roster.boot
                && roster.namesake.replace(heard).is_none_or(|it| it.elapsed() > 10 * LIVE)
            {
                tracing::error!("another node is also named {name}; give each its own `node`");
            }
            return;
        }
        roster.peers.retain(|_, it| it.heard.elapsed() < FORGOTTEN);
        let before = roster.peers.get(&*name);
        if before.map_or(roster.peers.len() >= NODES, |it| !is_live && !it.is_hearsay) {
            return;
        }
        let mut back = before.map_or(heard, |it| it.back);
        if is_live
            && before.is_none_or(|it| {
                it.is_hearsay || it.beat.boot != beat.boot || heard > it.heard + GAP
            })
        {
            if before.is_none_or(|it| !it.is_live()) {
                tracing::info!("node {} is heard", printable(&name));
            }
            (roster.wants_retelling, roster.wants_beat, back) = (true, true, heard);
        }
        beat.trouble = beat.trouble.as_deref().map(printable);
        roster.peers.insert(name.into(), Peer { beat, heard, is_hearsay: !is_live, back });
    }

    /// Why this node is out of touch, if it is.
    pub(super) fn cut_off(&self) -> Option<String> {
        let roster = lock(&self.roster);
        let silence = || roster.in_touch().is_none().then(|| roster.failure.clone());
        self.broker.check_connection().err().map(|it| it.to_string()).or_else(silence)
    }

    pub(super) fn shared_name(&self) -> Option<String> {
        let roster = lock(&self.roster);
        let own =
            roster.namesake.filter(|it| it.elapsed() < LIVE).map(|_| self.broker.node.clone());
        own.or_else(|| {
            Some(
                roster
                    .live()
                    .find(|(_, beat)| beat.trouble.as_deref() == Some(NAMESAKE))?
                    .0
                    .to_string(),
            )
        })
    }

    /// The live nodes, this one first.
    pub(super) fn live_nodes(&self) -> Vec<String> {
        [self.broker.node.clone()]
            .into_iter()
            .chain(lock(&self.roster).live().map(|(name, _)| name.to_string()))
            .collect()
    }

    /// The live node whose name comes first. One that is out of touch knows none, so there are never two for long.
    pub(crate) fn leader(&self) -> Option<String> {
        let is_acquainted = lock(&self.roster).is_acquainted();
        self.live_nodes().into_iter().min().filter(|_| is_acquainted)
    }
}
