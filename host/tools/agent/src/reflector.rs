//! Answers the queries that name servers reflect to this site, using the same socket and
//! protocol code as a name server.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use windrose_answer::{Responder, SharedState, Snapshot};
use windrose_model::IoBackend;
use windrose_reflect::{ReflectorConfig, ReflectorState, SiteReflector};
use windrose_server::{Sockets, Tap, WorkerOptions, Workers};
use windrose_steer::Steerer;

const SERVER_OPTIONS: WorkerOptions = WorkerOptions {
    io: IoBackend::Threads,
    tcp_connections: 128,
    tcp_idle_timeout: Duration::from_secs(5),
};

/// A listener outlives its use by this long, since resolvers cache the delegation to it.
const LISTENER_LINGER: Duration = Duration::from_secs(600);

/// The agent's DNS listeners for reflection.
pub(crate) struct Reflector {
    /// The configured listen addresses of the reflector and the collector.
    listen: [Option<SocketAddr>; 2],
    shared: Arc<SharedState>,
    /// The reflection zone of each name server. It is kept when the link is lost, since resolvers
    /// may still be following a CNAME chain.
    zones: Mutex<BTreeMap<Arc<str>, Arc<SiteReflector>>>,
    listeners: Mutex<BTreeMap<SocketAddr, Listener>>,
}

/// A listener's part in reflection. It displays as its key in `[agent]`.
#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum ListenerRole {
    Reflector,
    Collector,
}

struct Listener {
    workers: Workers,
    role: ListenerRole,
    /// When a name server last asked for this address.
    last_requested: Instant,
}

impl Reflector {
    pub(crate) fn new(listen: [Option<SocketAddr>; 2]) -> Self {
        Self {
            listen,
            shared: Arc::new(SharedState::new(1)),
            zones: Mutex::default(),
            listeners: Mutex::default(),
        }
    }

    /// Applies a name server's reflection settings. `clock_ms` is that server's time. This blocks
    /// briefly if an address is in use.
    pub(crate) fn configure(
        &self,
        server: Arc<str>,
        settings: &ReflectorConfig,
        clock_ms: u64,
        state: Arc<ReflectorState>,
    ) -> Result<(), String> {
        let zone = SiteReflector::new(settings, clock_ms, self.shared.now_ms(), state)
            .ok_or("the reflection zone is not a valid domain name")?;
        self.publish_zone(server, zone);
        self.update_listeners(settings)
    }

    fn publish_zone(&self, server: Arc<str>, zone: SiteReflector) {
        let mut zones = self.zones.lock().unwrap_or_else(PoisonError::into_inner);
        zones.insert(server, Arc::new(zone));

        let snapshot =
            Snapshot { reflectors: zones.values().cloned().collect(), ..Snapshot::default() };
        self.shared.snapshot.store(Arc::new(snapshot));
    }

    fn update_listeners(&self, settings: &ReflectorConfig) -> Result<(), String> {
        let mut listeners = self.listeners.lock().unwrap_or_else(PoisonError::into_inner);
        listeners.retain(|_, listener| {
            listener.last_requested.elapsed() < LISTENER_LINGER && !listener.workers.has_failed()
        });

        let roles = [
            (ListenerRole::Reflector, Some(settings.reflector)),
            (ListenerRole::Collector, settings.collector),
        ];
        for ((role, ip), configured) in roles.into_iter().zip(self.listen) {
            let Some(ip) = ip else { continue };
            let address = configured.unwrap_or((ip, 53).into());

            // A listener in the other role is dropped here, which frees the address.
            let running = listeners.remove(&address).filter(|listener| listener.role == role);
            let workers = match running {
                Some(listener) => listener.workers,
                None => self.start_listener(address, role)?,
            };
            listeners.insert(address, Listener { workers, role, last_requested: Instant::now() });
        }
        Ok(())
    }

    fn start_listener(&self, address: SocketAddr, role: ListenerRole) -> Result<Workers, String> {
        let sockets = Sockets::bind(&[address], 1).map_err(|error| {
            let hint = format!("free it, grant CAP_NET_BIND_SERVICE, or set `{role}` in [agent]");
            format!("cannot listen on {address}: {}; {hint}", error.cause)
        })?;
        let sockets =
            if role == ListenerRole::Collector { sockets.into_collector() } else { sockets };

        let new_responder = |_| (Responder::new(Steerer::dry_run(0)), Tap::default());
        let workers = Workers::start(sockets, &self.shared, SERVER_OPTIONS, new_responder)
            .map_err(|error| error.to_string())?;

        tracing::info!(%role, %address, "answering reflected queries");
        Ok(workers)
    }
}
