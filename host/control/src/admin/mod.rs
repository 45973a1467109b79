//! The admin address: the API, metrics and health routes.

mod access;
mod routes;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Extension;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use windrose_config::DEFAULT_ADMIN;

use crate::Control;

/// Loopback and the network each get this many, so that strangers can neither use up our file
/// descriptors nor lock the operator out.
const CONNECTIONS: usize = 64;
/// Metrics pages that each may have in memory at once, for clients that are slow to read them.
const PAGES: usize = 4;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection carries one request, and this bounds a client that stalls in it. A reload
/// outlives its connection.
const LOCAL_LIFE: Duration = Duration::from_secs(600);
const REMOTE_LIFE: Duration = Duration::from_secs(30);

/// Starts serving, and returns the address at which this machine reaches the API.
pub async fn start(control: &Arc<Control>) -> anyhow::Result<SocketAddr> {
    let wanted = control.server.admin.unwrap_or(DEFAULT_ADMIN);
    let listener = match TcpListener::bind(wanted).await {
        // A port that the operator never asked for must not keep DNS from starting.
        Err(error) if error.kind() == ErrorKind::AddrInUse && control.server.admin.is_none() => {
            tracing::warn!(
                "{wanted} is taken, so the admin API gets another port; set `admin` to choose one"
            );
            TcpListener::bind((wanted.ip(), 0)).await
        }
        listener => listener,
    };
    let listener = listener.map_err(|error| {
        anyhow::anyhow!("cannot listen on {wanted} for the admin API: {error}; change `admin`")
    })?;
    let mut address = listener.local_addr().context("the admin socket has no address")?;
    tokio::spawn(accept(listener, routes::router(control)));
    if !address.ip().is_loopback() && !address.ip().is_unspecified() {
        // The commands work only over loopback.
        let listener = TcpListener::bind((DEFAULT_ADMIN.ip(), 0))
            .await
            .context("cannot listen on loopback for the admin API")?;
        address = listener.local_addr()?;
        tokio::spawn(accept(listener, routes::router(control)));
    }
    control.store.write_admin_address(address, &control.config_path)?;
    Ok(address)
}

async fn accept(listener: TcpListener, router: axum::Router) {
    let rooms = [false, true].map(|is_local| {
        let peer = access::Peer { is_local, pages: Arc::new(Semaphore::new(PAGES)) };
        (Arc::new(Semaphore::new(CONNECTIONS)), router.clone().layer(Extension(peer)))
    });
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let is_local = peer.ip().to_canonical().is_loopback();
        let (places, router) = &rooms[usize::from(is_local)];
        let Ok(place) = Arc::clone(places).try_acquire_owned() else { continue };
        let service = TowerToHyperService::new(router.clone());
        let life = if is_local { LOCAL_LIFE } else { REMOTE_LIFE };
        tokio::spawn(async move {
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).keep_alive(false);
            let connection = builder.serve_connection(TokioIo::new(stream), service);
            drop(tokio::time::timeout(life, connection).await);
            drop(place);
        });
    }
}
