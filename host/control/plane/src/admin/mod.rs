//! The admin address: the API, the dashboard, metrics and health routes.

mod access;
mod api_routes;
mod failure;
mod openapi;
mod routes;
mod table;
pub(crate) mod tls;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use windrose_link::Carriage;
use windrose_model::DEFAULT_ADMIN;

use self::access::Peer;
use crate::Control;

/// Loopback and the network each get this many, so that strangers can neither use up our file
/// descriptors nor lock the operator out.
const CONNECTIONS: usize = 64;
/// Metrics pages that each may have in memory at once, for clients that are slow to read them.
const PAGES: usize = 4;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection carries one request, and this bounds a client that stalls in it. A reload
/// outlives its connection.
const LIFE: Duration = Duration::from_secs(600);
/// For one from the network that has shown no token.
const STRANGERS_LIFE: Duration = Duration::from_secs(30);

/// Starts serving, and returns the address at which this machine reaches the API.
pub async fn start(control: &Arc<Control>) -> anyhow::Result<SocketAddr> {
    let listen = |address| control.succession.listen("admin", address);
    let serve = |it| {
        drop(tokio::spawn(Arc::clone(control).while_in_charge(accept(it, Arc::clone(control)))))
    };
    let wanted = control.server.admin.unwrap_or(DEFAULT_ADMIN);
    let listener = match listen(wanted).await {
        // A port that the operator never asked for must not keep DNS from starting.
        Err(error) if error.kind() == ErrorKind::AddrInUse && control.server.admin.is_none() => {
            tracing::warn!(
                "{wanted} is taken, so the admin API gets another port; set `admin` to choose one"
            );
            listen((wanted.ip(), 0).into()).await
        }
        listener => listener,
    };
    let listener = listener.map_err(|error| {
        anyhow::anyhow!("cannot listen on {wanted} for the admin API: {error}; change `admin`")
    })?;
    let mut address = listener.local_addr().context("the admin socket has no address")?;
    serve(listener);
    if !address.ip().is_loopback() && !address.ip().is_unspecified() {
        // The commands then need no certificate.
        let listener = listen((DEFAULT_ADMIN.ip(), 0).into())
            .await
            .context("cannot listen on loopback for the admin API")?;
        address = listener.local_addr()?;
        serve(listener);
    }
    let control = Arc::clone(control);
    if !control.succession.is_heir {
        return control.store.write_admin_address(address, &control.config_path).map(|()| address);
    }
    // Until then the commands are for the old process.
    tokio::spawn(Arc::clone(&control).while_in_charge(async move {
        if let Err(error) = control.store.write_admin_address(address, &control.config_path) {
            tracing::error!("{error:#}");
        }
    }));
    Ok(address)
}

async fn accept(listener: TcpListener, control: Arc<Control>) {
    let router = routes::router(&control);
    let rooms = [(); 2].map(|()| [CONNECTIONS, PAGES].map(|it| Arc::new(Semaphore::new(it))));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let address = peer.ip().to_canonical();
        let [places, pages] = &rooms[usize::from(address.is_loopback())];
        let Ok(place) = Arc::clone(places).try_acquire_owned() else { continue };
        let is_known = Arc::new(AtomicBool::new(address.is_loopback()));
        let peer = Peer {
            address,
            has_tls: false,
            is_known: Arc::clone(&is_known),
            pages: Arc::clone(pages),
        };
        let mut connection =
            Box::pin(converse(stream, peer, router.clone(), control.admin_tls.load_full()));
        tokio::spawn(async move {
            if timeout(STRANGERS_LIFE, &mut connection).await.is_err() && is_known.load(Relaxed) {
                drop(timeout(LIFE, connection).await);
            }
            drop(place);
        });
    }
}

/// One port serves both TLS and plain HTTP, which metrics and the commands use. The first byte says which.
async fn converse(
    stream: TcpStream,
    peer: Peer,
    router: Router,
    tls: Option<Arc<rustls::ServerConfig>>,
) -> io::Result<()> {
    const HANDSHAKE: u8 = 22;
    let mut first = [0];
    timeout(HEADER_TIMEOUT, stream.peek(&mut first)).await??;
    stream.set_nodelay(true)?;
    match tls.filter(|_| first == [HANDSHAKE]) {
        Some(tls) => {
            let stream = timeout(HEADER_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await??;
            serve(Box::new(stream), Peer { has_tls: true, ..peer }, router).await
        }
        None => serve(Box::new(stream), peer, router).await,
    }
}

async fn serve(stream: Box<dyn Carriage>, peer: Peer, router: Router) -> io::Result<()> {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(peer.clone());
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).keep_alive(false);
    builder.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
}
