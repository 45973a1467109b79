//! Sends this node's heartbeats, whose confirmations also show that it is in touch with the fleet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use windrose_nats::StreamKind;
use windrose_supervisor::{Heartbeat, reap};

use crate::fleet::Fleet;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// What the state stream remembers of a node that has gone is up to this old.
const STORE_INTERVAL: Duration = Duration::from_secs(10);

/// The task that sends heartbeats.
pub(crate) struct HeartbeatSender {
    pub fleet: Arc<Fleet>,
}

impl HeartbeatSender {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let Fleet { broker, peers, ledger, .. } = &*self.fleet;
        let mut last_sent = Instant::now();
        let mut last_stored = None::<Instant>;
        let mut connections = 0;
        let mut was_in_touch = false;
        let mut sending = JoinSet::new();
        let mut creating_stream = JoinSet::new();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            reap(&mut sending);
            reap(&mut creating_stream);

            let is_in_touch = self.report_contact(was_in_touch);
            was_in_touch = is_in_touch;
            if broker.check_connection().is_err() {
                continue;
            }

            let previous_connections =
                std::mem::replace(&mut connections, broker.connection_count());
            let has_reconnected = previous_connections != connections;
            peers.roster().is_resend_due |= has_reconnected;
            let is_due = std::mem::take(&mut peers.roster().is_heartbeat_due);
            if !is_due && !has_reconnected && last_sent.elapsed() < HEARTBEAT_INTERVAL {
                continue;
            }
            last_sent = Instant::now();

            if !is_in_touch && creating_stream.is_empty() {
                creating_stream.spawn(Arc::clone(&self).create_stream());
            }

            // A new connection may be to brokers that have lost their data.
            let can_store = is_in_touch && ledger.is_complete();
            last_stored = last_stored.filter(|_| can_store);
            let stores = can_store && last_stored.is_none_or(|at| at.elapsed() >= STORE_INTERVAL);
            if stores {
                last_stored = Some(last_sent);
            }
            sending.spawn(Arc::clone(&self).send(stores));
        }
    }

    /// Returns whether this node is in touch, and logs a change.
    fn report_contact(&self, was_in_touch: bool) -> bool {
        let cut_off = self.fleet.peers.cut_off();
        match &cut_off {
            Some(cause) if was_in_touch => {
                tracing::warn!(%cause, "cut off from the fleet, and serving alone");
            }
            None if !was_in_touch => tracing::info!("connected to the fleet"),
            _ => {}
        }
        cut_off.is_none()
    }

    async fn create_stream(self: Arc<Self>) {
        let created = self.fleet.broker.ensure_stream(StreamKind::Recent).await;
        let mut roster = self.fleet.peers.roster();
        match created {
            Ok(()) if !roster.has_been_in_touch() => roster.is_heartbeat_due = true,
            Ok(()) => {}
            Err(error) => roster.last_error = error.to_string(),
        }
    }

    /// Sends one heartbeat. If it `stores`, the state stream gets a copy.
    async fn send(self: Arc<Self>, stores: bool) {
        let fleet = &self.fleet;
        if let Ok(deployment) = fleet.publisher.deployment() {
            let description = fleet.describe_self(&deployment);
            fleet.peers.roster().own_heartbeat = description;
        }

        let message = fleet.peers.roster().next_heartbeat();
        let sent = Instant::now();
        let topic = format!("beat.{}", fleet.node());
        let confirmed =
            fleet.broker.publish_confirmed(StreamKind::Recent, &topic, &message, None).await;
        match confirmed {
            Ok(_) => fleet.peers.roster().confirm(sent),
            Err(failure) => {
                // Until the first success, the reason why the stream cannot be created says more.
                let mut roster = fleet.peers.roster();
                if roster.has_been_in_touch() {
                    roster.last_error = failure.to_string();
                }
            }
        }

        if stores {
            let topic = format!("node.{}", fleet.node());
            let _ = fleet.broker.publish(StreamKind::State, &topic, &message).await;
        }
    }
}
