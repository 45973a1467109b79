//! Accepts agents' connections: on the agents' address, which anyone may reach, or through a broker.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use windrose_answer::SharedState;
use windrose_clients::resolver_group;
use windrose_link::{Acceptor, ByteStream, Identity, exchange_hello};
use windrose_model::PublicKey;
use windrose_policy::Digest;
use windrose_supervisor::{Heartbeat, Lifecycle, Supervisor};

use crate::{AgentRegistry, Connection, session};

/// Beyond this many unfinished handshakes, the oldest from the origin that has the most is
/// dropped. Idle strangers can then neither use up our descriptors nor keep an agent out.
const MAX_HANDSHAKES: usize = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Failed handshakes are logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// Authenticates agents, and starts a session for each.
pub struct AgentListener {
    registry: Arc<AgentRegistry>,
    shared: Arc<SharedState>,
    acceptor: Acceptor,
    public_key: PublicKey,
    /// Separate, so that strangers on the network cannot displace agents on the broker.
    tcp_handshakes: Mutex<Handshakes>,
    broker_handshakes: Mutex<Handshakes>,
    last_logged: Mutex<Option<Instant>>,
}

/// The TCP socket of an [`AgentListener`].
struct TcpAcceptor {
    listener: Arc<AgentListener>,
    socket: TcpListener,
    lifecycle: Arc<Lifecycle>,
}

impl AgentListener {
    /// Creates a listener that authenticates itself to agents with `identity`.
    pub fn new(
        identity: &Identity,
        registry: &Arc<AgentRegistry>,
        shared: &Arc<SharedState>,
    ) -> Result<Arc<Self>> {
        let admitted = Arc::clone(registry);
        Ok(Arc::new(Self {
            registry: Arc::clone(registry),
            shared: Arc::clone(shared),
            acceptor: Acceptor::new(identity, move |key| admitted.site_of(key).is_some())?,
            public_key: identity.public,
            tcp_handshakes: Mutex::default(),
            broker_handshakes: Mutex::default(),
            last_logged: Mutex::default(),
        }))
    }

    /// Starts accepting agents on a TCP address.
    pub async fn listen(
        self: &Arc<Self>,
        address: SocketAddr,
        lifecycle: &Arc<Lifecycle>,
        supervisor: &Supervisor,
    ) -> Result<()> {
        let socket = lifecycle.listen("agents", address).await.map_err(|error| {
            anyhow!("cannot listen on {address} for agents: {error}; change `agents`")
        })?;
        tracing::info!(key = %self.public_key, %address, "listening for agents");

        let acceptor =
            TcpAcceptor { listener: Arc::clone(self), socket, lifecycle: Arc::clone(lifecycle) };
        supervisor.spawn("agent-listener", &Arc::new(acceptor), TcpAcceptor::run);
        Ok(())
    }

    /// Takes a connection that a NATS user has opened through the broker.
    pub fn accept_tunnel(self: &Arc<Self>, tunnel: Box<dyn ByteStream>, user: &str) {
        let peer = format!("{user:?} on NATS");
        let handshake = Arc::clone(self).handshake(tunnel, Connection::Broker, peer);
        self.broker_handshakes.lock().start(Digest::of(user.as_bytes()).prefix(), handshake);
    }

    async fn handshake(
        self: Arc<Self>,
        stream: Box<dyn ByteStream>,
        connection: Connection,
        peer: String,
    ) {
        let handshake = timeout(HANDSHAKE_TIMEOUT, async {
            let (stream, agent) = self.acceptor.accept(stream).await?;
            exchange_hello(stream).await.map(|link| (agent, link))
        });
        match handshake.await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok((agent, link)) => {
                let registry = Arc::clone(&self.registry);
                let shared = Arc::clone(&self.shared);
                tokio::spawn(session::run(registry, shared, agent, connection, link));
            }
            Err(error) => {
                let mut last_logged = self.last_logged.lock();
                if last_logged.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
                    *last_logged = Some(Instant::now());
                    tracing::warn!(%peer, %error, "an agent cannot connect");
                }
            }
        }
    }
}

impl TcpAcceptor {
    async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        heartbeat.wait(self.lifecycle.while_in_charge(self.accept_all())).await;
        heartbeat.wait(std::future::pending()).await
    }

    async fn accept_all(&self) {
        loop {
            let Ok((stream, peer)) = self.socket.accept().await else {
                sleep(ACCEPT_BACKOFF).await;
                continue;
            };
            let _ = stream.set_nodelay(true);

            let peer = peer.ip();
            let handshake = Arc::clone(&self.listener).handshake(
                Box::new(stream),
                Connection::Direct(peer),
                peer.to_string(),
            );
            self.listener
                .tcp_handshakes
                .lock()
                .start(resolver_group(peer.to_canonical()), handshake);
        }
    }
}

/// The unfinished handshakes, oldest first, each with its origin: a network or a NATS user.
#[derive(Default)]
struct Handshakes(VecDeque<(u64, JoinHandle<()>)>);

impl Handshakes {
    fn start(&mut self, origin: u64, handshake: impl Future<Output = ()> + Send + 'static) {
        self.0.retain(|(_, task)| !task.is_finished());
        if self.0.len() == MAX_HANDSHAKES {
            self.evict();
        }
        self.0.push_back((origin, tokio::spawn(handshake)));
    }

    fn evict(&mut self) {
        let from_same_origin =
            |&index: &usize| self.0.iter().filter(|(origin, _)| *origin == self.0[index].0).count();
        let oldest = (0..self.0.len()).rev().max_by_key(from_same_origin);
        if let Some((_, task)) = oldest.and_then(|index| self.0.remove(index)) {
            task.abort();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_flood_from_one_origin_does_not_evict_another() {
        let mut handshakes = Handshakes::default();
        handshakes.start(1, std::future::pending());
        for _ in 0..3 * MAX_HANDSHAKES {
            handshakes.start(2, std::future::pending());
        }
        assert_eq!((handshakes.0.len(), handshakes.0[0].0), (MAX_HANDSHAKES, 1));
    }
}
