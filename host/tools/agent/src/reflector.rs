//! Answers the queries that name servers reflect to this site, with the name server's own sockets
//! and protocol code.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use windrose_answer::{Board, Responder, Snapshot};
use windrose_model::IoBackend;
use windrose_reflect::{Brief, Desk, Mirror};
use windrose_server::{Cores, Options, Sockets, Tap};
use windrose_steer::Steerer;

const OPTIONS: Options = Options {
    io: IoBackend::Threads,
    tcp_connections: 128,
    tcp_idle_timeout: Duration::from_secs(5),
};

/// Resolvers keep a delegation for a while after its address has changed.
const LINGER: Duration = Duration::from_secs(600);

pub(crate) struct Reflector {
    /// The operator's choice of addresses, as reflector and as collector.
    listen: [Option<SocketAddr>; 2],
    board: Arc<Board>,
    /// By the name server. One stays when its link is lost, as resolvers may be on their way.
    mirrors: Mutex<BTreeMap<Arc<str>, Arc<Mirror>>>,
    listeners: Mutex<BTreeMap<SocketAddr, Listener>>,
}

struct Listener {
    cores: Cores,
    is_collector: bool,
    /// When a brief last had its address.
    named: Instant,
}

impl Reflector {
    pub(crate) fn new(listen: [Option<SocketAddr>; 2]) -> Self {
        Self {
            listen,
            board: Arc::new(Board::new(1)),
            mirrors: Mutex::default(),
            listeners: Mutex::default(),
        }
    }

    /// `clock_ms` is the name server's time. This blocks for a moment if an address is in use.
    pub(crate) fn brief(
        &self,
        server: Arc<str>,
        brief: &Brief,
        clock_ms: u64,
        desk: Arc<Desk>,
    ) -> Result<(), String> {
        let mirror =
            Mirror::new(brief, clock_ms, self.board.now(), desk).ok_or("its zone is no name")?;
        let mut mirrors = self.mirrors.lock().unwrap_or_else(PoisonError::into_inner);
        mirrors.insert(server, Arc::new(mirror));
        self.board.snapshot.store(Arc::new(Snapshot {
            mirrors: mirrors.values().cloned().collect(),
            ..Snapshot::default()
        }));
        drop(mirrors);

        let mut listeners = self.listeners.lock().unwrap_or_else(PoisonError::into_inner);
        listeners.retain(|_, it| it.named.elapsed() < LINGER && !it.cores.has_failed());
        let roles = [("reflector", Some(brief.reflector)), ("collector", brief.collector)];
        for ((key, ip), chosen) in roles.into_iter().zip(self.listen) {
            let Some(address) = ip.map(|ip| chosen.unwrap_or((ip, 53).into())) else { continue };
            let is_collector = key == "collector";
            let running = listeners.remove(&address).filter(|it| it.is_collector == is_collector);
            let cores = match running {
                Some(listener) => listener.cores,
                None => self.listen(address, key, is_collector)?,
            };
            listeners.insert(address, Listener { cores, is_collector, named: Instant::now() });
        }
        Ok(())
    }

    fn listen(&self, address: SocketAddr, key: &str, is_collector: bool) -> Result<Cores, String> {
        let sockets = Sockets::bind(&[address], 1).map_err(|error| {
            let fix = format!("free it, grant CAP_NET_BIND_SERVICE, or set `{key}` in [agent]");
            format!("cannot listen on {address}: {}; {fix}", error.cause)
        })?;
        let responder = |_| {
            let mut responder = Responder::new(Steerer::rehearsal(0));
            responder.is_collector = is_collector;
            (responder, Tap::default())
        };
        let cores =
            Cores::start(sockets, &self.board, OPTIONS, responder).map_err(|it| it.to_string())?;
        tracing::info!("answering as {key} on {address}");
        Ok(cores)
    }
}
