//! Reads the broker's messages, and passes each to the part that handles its topic.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::StreamExt;
use futures_lite::future::or;
use tokio::sync::mpsc;
use tokio::time::sleep;
use windrose_agents::AgentListener;
use windrose_nats::{ConsumerEvent, Delivery, StreamKind};
use windrose_supervisor::Heartbeat;

use crate::checks::CheckSync;
use crate::colours::ColourSync;
use crate::demand::DemandSync;
use crate::drains::DrainSync;
use crate::fleet::Fleet;
use crate::reminders::Reminders;
use crate::roster::HeartbeatSource;
use crate::wire::{PolicyEntry, Pushes};

/// The state stream is read again from its start no more often than this.
const MIN_REREAD_INTERVAL: Duration = Duration::from_secs(2);

/// The tasks that receive. No handler waits, because heartbeats come the same way.
pub(crate) struct Receiver {
    pub fleet: Arc<Fleet>,
    pub agent_listener: Arc<AgentListener>,
    pub checks: Arc<CheckSync>,
    pub colours: Arc<ColourSync>,
    pub demand: Arc<DemandSync>,
    pub drains: Arc<DrainSync>,
    pub reminders: Arc<Reminders>,
}

impl Receiver {
    /// Receives what nodes repeat every few seconds.
    pub async fn receive_recent(self: Arc<Self>, heartbeat: Heartbeat) {
        self.subscribe(StreamKind::Recent, ">", heartbeat).await;
    }

    /// Receives drains as they are published, so that they spread even while the state stream has
    /// no leader.
    pub async fn receive_drains(self: Arc<Self>, heartbeat: Heartbeat) {
        self.subscribe(StreamKind::State, "drain.>", heartbeat).await;
    }

    /// Keeps the ledger a copy of the state stream.
    pub async fn read_state(self: Arc<Self>, heartbeat: Heartbeat) {
        let ledger = &self.fleet.ledger;
        let (sender, mut receiver) = mpsc::channel(16);
        let apply = async {
            while let Some(progress) = heartbeat.wait(receiver.recv()).await {
                match progress {
                    ConsumerEvent::Reset => ledger.reset(),
                    ConsumerEvent::Message(delivery) => self.dispatch_stored(&delivery),
                    ConsumerEvent::CaughtUp => ledger.mark_caught_up(),
                }
            }
        };
        or(apply, self.follow_state(sender)).await;
    }

    /// Accepts the connections that agents open through the broker.
    pub async fn accept_agents(self: Arc<Self>, heartbeat: Heartbeat) {
        let listener = Arc::clone(&self.agent_listener);
        let broker = self.fleet.broker.clone();
        let accept = broker
            .accept_tunnels(move |tunnel, user| listener.accept_tunnel(Box::new(tunnel), user));
        if let Err(error) = heartbeat.wait(accept).await {
            tracing::error!(%error, "cannot subscribe to agents' connections");
        }
    }

    async fn subscribe(&self, stream: StreamKind, filter: &str, heartbeat: Heartbeat) {
        let deliveries = match heartbeat.wait(self.fleet.broker.subscribe(stream, filter)).await {
            Ok(deliveries) => deliveries,
            Err(error) => {
                tracing::error!(%error, "cannot subscribe to the fleet's messages");
                return;
            }
        };
        let mut deliveries = pin!(deliveries);
        while let Some(delivery) = heartbeat.wait(deliveries.next()).await {
            self.dispatch_direct(&delivery);
        }
    }

    /// Reads the state stream for ever, and from its start whenever the copy is in doubt.
    async fn follow_state(&self, sender: mpsc::Sender<ConsumerEvent>) {
        let fleet = &self.fleet;
        loop {
            let peers = fleet.peers.clone();
            let is_behind = move |sequence: u64| peers.roster().has_peer_read_past(sequence);
            let read = fleet.broker.clone().consume(
                StreamKind::State,
                ">".into(),
                sender.clone(),
                is_behind,
            );
            let doubted = async {
                sleep(MIN_REREAD_INTERVAL).await;
                fleet.ledger.reread.notified().await;
            };
            or(read, doubted).await;
        }
    }

    /// Handles a message that has come straight from its sender.
    fn dispatch_direct(&self, delivery: &Delivery) {
        match delivery.topic_token(0) {
            "beat" => self.fleet.peers.receive_heartbeat(delivery, HeartbeatSource::Direct),
            "checks" => self.checks.receive(delivery),
            "demand" => self.demand.receive(delivery),
            "tints" => self.colours.receive(delivery),
            "pushes" => self.reminders.receive_pushes(delivery),
            "reminder" => self.reminders.receive_policy(delivery),
            "drain" => drop(self.drains.receive(delivery)),
            _ => {}
        }
    }

    /// Handles the next message of the state stream.
    fn dispatch_stored(&self, delivery: &Delivery) {
        let Fleet { ledger, peers, .. } = &*self.fleet;
        match delivery.topic_token(0) {
            "keys" => self.fleet.receive_keys(delivery),
            "node" => {
                peers.receive_heartbeat(delivery, HeartbeatSource::Stored);
                ledger.entries().nodes.insert(delivery.topic_token(1).into());
            }
            "forget" => self.fleet.receive_forgotten(delivery),
            "drain" => {
                if let Some(entry) = self.drains.receive(delivery) {
                    ledger.entries().drains.entry(entry.target).or_default().merge(&entry.versions);
                }
            }
            "policy" => {
                if let Some((_, entry)) = delivery.decode::<PolicyEntry>() {
                    ledger.entries().set_policy(delivery.sequence, entry);
                }
            }
            "pushes" => {
                if let Some((_, pushes)) = delivery.decode::<Pushes>() {
                    ledger.entries().set_pushes(delivery.sequence, pushes);
                }
            }
            _ => {}
        }
        ledger.entries().last_read = delivery.sequence;
    }
}
