//! Resolves host names and opens UDP sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use crate::system_resolver;

/// The system resolver blocks a thread and cannot be interrupted. While it hangs, lookups must not
/// use up the threads that drains and reloads need.
const MAX_CONCURRENT_LOOKUPS: usize = 64;

/// Opens a socket that receives datagrams and ICMP errors from `peer` only.
pub(crate) async fn connect_udp(peer: SocketAddr) -> io::Result<UdpSocket> {
    let wildcard: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((wildcard, 0)).await?;
    socket.connect(peer).await?;
    Ok(socket)
}

/// Looks up a host's addresses with the system resolver. The name is absolute.
pub async fn resolve_host(host: String, port: u16) -> Result<Vec<SocketAddr>, String> {
    static LOOKUPS: Semaphore = Semaphore::const_new(MAX_CONCURRENT_LOOKUPS);

    let permit = LOOKUPS.acquire().await;
    let lookup = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        system_resolver::look_up(&host, port)
            .map_err(|error| format!("cannot resolve {host}: {error}"))
    });
    lookup.await.map_err(|error| error.to_string())?
}
