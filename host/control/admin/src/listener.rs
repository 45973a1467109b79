//! Accepts connections on the admin address.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use windrose_link::ByteStream;
use windrose_model::DEFAULT_ADMIN;
use windrose_supervisor::Heartbeat;

use crate::access::Peer;
use crate::admin::Admin;
use crate::router::router;

const MAX_CONNECTIONS: usize = 64;
/// How many metrics pages may be in memory at once, for clients that are slow to read them.
const MAX_METRICS_PAGES: usize = 4;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection from the network is closed after this long, unless it has sent a valid token.
const UNTRUSTED_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection carries one request, and this bounds a client that stalls in it. A change, such as
/// a reload, goes on after its connection has closed.
const TRUSTED_TIMEOUT: Duration = Duration::from_secs(600);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
/// The content type of a TLS handshake record, which is the first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 22;

impl Admin {
    /// Starts serving, and returns the address at which this machine reaches the API.
    pub async fn listen(self: &Arc<Self>) -> Result<SocketAddr> {
        let socket = self.bind_configured().await?;
        let mut address = socket.local_addr().context("the admin socket has no address")?;
        Acceptor::start("admin-listener", self, socket);

        // Commands on this machine use loopback, so that they need no certificate.
        if !address.ip().is_loopback() && !address.ip().is_unspecified() {
            let socket = self.bind(SocketAddr::new(DEFAULT_ADMIN.ip(), 0)).await;
            let socket = socket.context("cannot listen on loopback for the admin API")?;
            address = socket.local_addr()?;
            Acceptor::start("admin-loopback-listener", self, socket);
        }

        self.write_address(address)?;
        Ok(address)
    }

    async fn bind_configured(&self) -> Result<TcpListener> {
        let configured = self.handles.server.admin;
        let address = configured.unwrap_or(DEFAULT_ADMIN);
        let socket = match self.bind(address).await {
            // A port that the operator never asked for must not keep DNS from starting.
            Err(error) if error.kind() == ErrorKind::AddrInUse && configured.is_none() => {
                tracing::warn!(
                    %address,
                    "the default port is in use, so the admin API gets another port; set `admin` to \
                     choose one"
                );
                self.bind(SocketAddr::new(address.ip(), 0)).await
            }
            socket => socket,
        };
        socket.map_err(|error| {
            anyhow!("cannot listen on {address} for the admin API: {error}; change `admin`")
        })
    }

    async fn bind(&self, address: SocketAddr) -> io::Result<TcpListener> {
        self.handles.lifecycle.listen("admin", address).await
    }

    /// Tells the commands where the API is. In an upgrade, they go to the old process until this
    /// one is in charge.
    fn write_address(&self, address: SocketAddr) -> Result<()> {
        let handles = Arc::clone(&self.handles);
        let write = move || handles.state_dir.write_admin_address(address, &handles.config_path);
        let lifecycle = Arc::clone(&self.handles.lifecycle);
        if !lifecycle.is_successor() {
            return write();
        }

        tokio::spawn(async move {
            if let Some(Err(error)) = lifecycle.while_in_charge(async move { write() }).await {
                let error = format!("{error:#}");
                tracing::error!(%error, "cannot record the admin address");
            }
        });
        Ok(())
    }
}

/// One listening socket.
struct Acceptor {
    admin: Arc<Admin>,
    socket: TcpListener,
    router: Router,
    /// Loopback and the network have separate limits, so that strangers can neither use up our
    /// file descriptors nor lock the operator out.
    loopback_limits: Limits,
    network_limits: Limits,
}

struct Limits {
    connections: Arc<Semaphore>,
    metrics_pages: Arc<Semaphore>,
}

impl Limits {
    fn new() -> Self {
        Self {
            connections: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            metrics_pages: Arc::new(Semaphore::new(MAX_METRICS_PAGES)),
        }
    }
}

impl Acceptor {
    fn start(task_name: &'static str, admin: &Arc<Admin>, socket: TcpListener) {
        let acceptor = Arc::new(Self {
            admin: Arc::clone(admin),
            socket,
            router: router(admin),
            loopback_limits: Limits::new(),
            network_limits: Limits::new(),
        });
        admin.handles.supervisor.spawn(task_name, &acceptor, Self::run);
    }

    async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        heartbeat.wait(self.admin.handles.lifecycle.while_in_charge(self.accept_all())).await;
        heartbeat.wait(std::future::pending()).await
    }

    async fn accept_all(&self) {
        loop {
            match self.socket.accept().await {
                Ok((stream, address)) => self.admit(stream, address),
                Err(_) => sleep(ACCEPT_BACKOFF).await,
            }
        }
    }

    /// Serves a connection in a task of its own, or closes it if there are too many.
    fn admit(&self, stream: TcpStream, address: SocketAddr) {
        let address = address.ip().to_canonical();
        let limits =
            if address.is_loopback() { &self.loopback_limits } else { &self.network_limits };
        let Ok(permit) = Arc::clone(&limits.connections).try_acquire_owned() else { return };

        let is_trusted = Arc::new(AtomicBool::new(address.is_loopback()));
        let peer = Peer {
            address,
            has_tls: false,
            is_trusted: Arc::clone(&is_trusted),
            metrics_pages: Arc::clone(&limits.metrics_pages),
        };
        let tls = self.admin.handles.changes.admin_tls();
        let mut connection = Box::pin(serve_connection(stream, peer, self.router.clone(), tls));

        tokio::spawn(async move {
            let is_unfinished = timeout(UNTRUSTED_TIMEOUT, &mut connection).await.is_err();
            if is_unfinished && is_trusted.load(Relaxed) {
                let _ = timeout(TRUSTED_TIMEOUT, connection).await;
            }
            drop(permit);
        });
    }
}

/// One port serves both TLS and plain HTTP, which scrapers and the commands use. The first byte
/// says which it is.
async fn serve_connection(
    stream: TcpStream,
    peer: Peer,
    router: Router,
    tls: Option<Arc<ServerConfig>>,
) -> io::Result<()> {
    let mut first_byte = [0];
    timeout(HEADER_TIMEOUT, stream.peek(&mut first_byte)).await??;
    stream.set_nodelay(true)?;

    match tls {
        Some(tls) if first_byte == [TLS_HANDSHAKE] => {
            let stream = timeout(HEADER_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await??;
            serve_http(Box::new(stream), Peer { has_tls: true, ..peer }, router).await
        }
        _ => serve_http(Box::new(stream), peer, router).await,
    }
}

async fn serve_http(stream: Box<dyn ByteStream>, peer: Peer, router: Router) -> io::Result<()> {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(peer.clone());
        router.call(request)
    });

    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).keep_alive(false);
    builder.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
}
