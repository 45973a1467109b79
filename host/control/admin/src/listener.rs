//! Accepts connections on the admin address.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use axum::Router;
use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use windrose_clients::resolver_group;
use windrose_link::ByteStream;
use windrose_model::DEFAULT_ADMIN;
use windrose_supervisor::Heartbeat;

use crate::access::Peer;
use crate::admin::Admin;
use crate::connections::{Activity, Connections, Phase, WatchedStream};
use crate::router::router;

/// This bounds a request's header, and what is buffered for one connection.
const MAX_BUFFER_BYTES: usize = 128 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection from the network is closed after this long, unless it has sent a valid token.
const UNTRUSTED_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection carries one request, and this bounds a client that is slow with it. A change, such
/// as a reload, goes on after its connection has closed.
const TRUSTED_TIMEOUT: Duration = Duration::from_secs(600);
/// A connection is closed when its client has neither sent nor read anything for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const TIMEOUT_POLL_INTERVAL: Duration = Duration::from_secs(1);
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

        self.write_address(address);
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
    fn write_address(&self, address: SocketAddr) {
        let handles = Arc::clone(&self.handles);
        let write = move || handles.state_dir.write_admin_address(address, &handles.config_path);
        let lifecycle = Arc::clone(&self.handles.lifecycle);
        if !lifecycle.is_successor() {
            return write();
        }

        tokio::spawn(async move { lifecycle.while_in_charge(async move { write() }).await });
    }
}

/// One listening socket.
struct Acceptor {
    admin: Arc<Admin>,
    socket: TcpListener,
    router: Router,
    /// Loopback and the network have separate limits, so that strangers can neither use up our
    /// file descriptors nor lock the operator out.
    from_loopback: Arc<Connections>,
    from_network: Arc<Connections>,
}

impl Acceptor {
    fn start(task_name: &'static str, admin: &Arc<Admin>, socket: TcpListener) {
        let acceptor = Arc::new(Self {
            admin: Arc::clone(admin),
            socket,
            router: router(admin),
            from_loopback: Arc::default(),
            from_network: Arc::default(),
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
            // A request that has arrived is read before later connections can displace it.
            tokio::task::yield_now().await;
        }
    }

    /// Serves a connection in a task of its own.
    fn admit(&self, stream: TcpStream, address: SocketAddr) {
        let address = address.ip().to_canonical();
        let connections =
            if address.is_loopback() { &self.from_loopback } else { &self.from_network };
        let activity = Arc::new(Activity::default());

        let connection = Connection {
            peer: Peer { address, has_tls: false, activity: Arc::clone(&activity) },
            router: self.router.clone(),
            siblings: Arc::clone(connections),
        };
        let expiry = expiry(connection.peer.clone());
        let serve = connection.serve(stream, self.admin.handles.changes.admin_tls());
        let task = tokio::spawn(futures_lite::future::or(serve, expiry));
        connections.add(resolver_group(address), activity, task.abort_handle());
    }
}

/// Fails when a connection has had its time.
async fn expiry(peer: Peer) -> io::Result<()> {
    let opened_at = Instant::now();
    loop {
        sleep(TIMEOUT_POLL_INTERVAL).await;
        let is_trusted = peer.address.is_loopback() || peer.activity.has_token();
        let lifetime = if is_trusted { TRUSTED_TIMEOUT } else { UNTRUSTED_TIMEOUT };
        if opened_at.elapsed() >= lifetime || peer.activity.stalled_for() >= STALL_TIMEOUT {
            return Err(ErrorKind::TimedOut.into());
        }
    }
}

/// One accepted connection.
struct Connection {
    peer: Peer,
    router: Router,
    /// The connections that it shares its limits with.
    siblings: Arc<Connections>,
}

impl Connection {
    /// One port serves both TLS and plain HTTP, which scrapers and the commands use. The first byte
    /// says which it is.
    async fn serve(mut self, stream: TcpStream, tls: Option<Arc<ServerConfig>>) -> io::Result<()> {
        let mut first_byte = [0];
        timeout(HEADER_TIMEOUT, stream.peek(&mut first_byte)).await??;
        stream.set_nodelay(true)?;
        let stream = WatchedStream { stream, activity: Arc::clone(&self.peer.activity) };

        match tls {
            Some(tls) if first_byte == [TLS_HANDSHAKE] => {
                let stream =
                    timeout(HEADER_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await??;
                self.peer.has_tls = true;
                self.serve_http(Box::new(stream)).await
            }
            _ => self.serve_http(Box::new(stream)).await,
        }
    }

    async fn serve_http(&self, stream: Box<dyn ByteStream>) -> io::Result<()> {
        let router = TowerToHyperService::new(self.router.clone());
        let service = service_fn(|mut request: hyper::Request<_>| {
            request.extensions_mut().insert(self.peer.clone());
            let response = router.call(request);
            async {
                response.await.inspect(|response| {
                    self.siblings.make_room_for_response();
                    let held_bytes = response.body().size_hint().lower() as usize;
                    self.peer.activity.enter(Phase::Sending(held_bytes));
                })
            }
        });

        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).keep_alive(false);
        builder.max_buf_size(MAX_BUFFER_BYTES);
        builder.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
    }
}
