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
pub const CONNECTIONS: usize = 64;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Bounds a client that stalls in a body or does not read. A reload outlives its connection.
const CONNECTION_LIFE: Duration = Duration::from_secs(600);

/// Starts serving, and returns the address.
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
    let address = listener.local_addr().context("the admin socket has no address")?;
    control.store.write_admin_address(address)?;
    tokio::spawn(accept(listener, routes::router(control)));
    Ok(address)
}

async fn accept(listener: TcpListener, router: axum::Router) {
    let rooms = [(); 2].map(|()| Arc::new(Semaphore::new(CONNECTIONS)));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let peer = access::Peer { is_local: peer.ip().to_canonical().is_loopback() };
        let Ok(place) = Arc::clone(&rooms[usize::from(peer.is_local)]).try_acquire_owned() else {
            continue;
        };
        let service = TowerToHyperService::new(router.clone().layer(Extension(peer)));
        tokio::spawn(async move {
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
            let connection = builder.serve_connection(TokioIo::new(stream), service);
            drop(tokio::time::timeout(CONNECTION_LIFE, connection).await);
            drop(place);
        });
    }
}
