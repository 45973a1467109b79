//! Answers the queries that name servers reflect to this site, with the name server's own sockets
//! and protocol code.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use windrose_answer::{Board, Responder, Snapshot};
use windrose_config::Io;
use windrose_reflect::{Brief, Desk, Mirror};
use windrose_server::{Cores, Options, Sockets};
use windrose_steer::Steerer;

const OPTIONS: Options =
    Options { io: Io::Threads, tcp_connections: 128, tcp_idle_timeout: Duration::from_secs(5) };

pub(crate) struct Reflector {
    /// The operator's choice of addresses, as reflector and as collector.
    listen: [Option<SocketAddr>; 2],
    board: Arc<Board>,
    /// By the name server. One stays when its link is lost, as resolvers may be on their way.
    mirrors: Mutex<BTreeMap<SocketAddr, Arc<Mirror>>>,
    listeners: Mutex<[Option<(SocketAddr, Cores)>; 2]>,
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
        server: SocketAddr,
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
        for (index, (listener, ip)) in
            listeners.iter_mut().zip([Some(brief.reflector), brief.collector]).enumerate()
        {
            let Some(address) = ip.map(|ip| self.listen[index].unwrap_or((ip, 53).into())) else {
                continue;
            };
            if listener
                .as_ref()
                .is_none_or(|(bound, cores)| *bound != address || cores.has_failed())
            {
                *listener = None;
                let key = ["reflector", "collector"][index];
                let sockets = Sockets::bind(&[address], 1).map_err(|it| format!("cannot listen on {address}: {}; free it, grant CAP_NET_BIND_SERVICE, or set `{key}` in [agent]", it.cause))?;
                let responder = |_| {
                    let mut responder = Responder::new(Steerer::rehearsal(0));
                    responder.is_collector = index == 1;
                    responder
                };
                *listener = Some((
                    address,
                    Cores::start(sockets, &self.board, OPTIONS, responder)
                        .map_err(|it| it.to_string())?,
                ));
                tracing::info!("answering as {key} on {address}");
            }
        }
        Ok(())
    }
}
