//! Binds or inherits the listening sockets of all workers.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use windrose_answer::Ingress;

use super::options;

/// Enough for a few tens of milliseconds of queries at full rate. The kernel caps it at
/// `net.core.rmem_max`.
const UDP_BUFFER_BYTES: usize = 4 << 20;
const TCP_BACKLOG: i32 = 1024;
/// How long to retry an address that is in use. The kernel tears down a dead process's io_uring in
/// the background, and its sockets stay bound until then. A supervisor may restart us sooner.
const BIND_RETRY_PERIOD: Duration = Duration::from_secs(3);
const BIND_RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// A failure to listen on an address.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} ({protocol}): {cause}; {}", self.advice())]
pub struct BindError {
    address: SocketAddr,
    protocol: &'static str,
    pub cause: io::Error,
}

impl BindError {
    fn advice(&self) -> &'static str {
        match self.cause.kind() {
            ErrorKind::AddrInUse => "stop the server that is already there, or change `listen`",
            ErrorKind::PermissionDenied => "grant CAP_NET_BIND_SERVICE, or use a port above 1023",
            ErrorKind::AddrNotAvailable => "list only this machine's addresses in `listen`",
            ErrorKind::Unsupported => "restore the `threads` setting, or restart the server",
            _ => "change `listen`",
        }
    }
}

/// One worker's sockets on one address.
pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    pub(crate) udp: Socket,
    pub(crate) tcp: Socket,
}

/// The listening sockets of all workers. Queries queue in them until the workers start.
pub struct Sockets {
    pub(crate) by_worker: Vec<Vec<Listener>>,
    pub(crate) ingress: Ingress,
}

impl Sockets {
    /// Binds UDP and TCP sockets on each address for each worker. If an address is in use, this
    /// blocks for a few seconds while it retries.
    pub fn bind(addresses: &[SocketAddr], workers: usize) -> Result<Self, BindError> {
        Self::inherit_or_bind(addresses, workers, &HashMap::new())
    }

    /// Like [`Self::bind`], but reuses the sockets in `inherited`, which another process exported
    /// with [`Self::labelled`].
    pub fn inherit_or_bind(
        addresses: &[SocketAddr],
        workers: usize,
        inherited: &HashMap<String, OwnedFd>,
    ) -> Result<Self, BindError> {
        let started = Instant::now();
        loop {
            match Self::try_bind(addresses, workers, inherited) {
                Err(error)
                    if error.cause.kind() == ErrorKind::AddrInUse
                        && started.elapsed() < BIND_RETRY_PERIOD =>
                {
                    std::thread::sleep(BIND_RETRY_INTERVAL);
                }
                result => return result,
            }
        }
    }

    /// Marks these sockets as a site's reflection collector.
    pub fn into_collector(self) -> Self {
        Self { ingress: Ingress::Collector, ..self }
    }

    /// Duplicates all the sockets, each with a label, for handing off to a new process.
    pub fn export(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        let mut duplicates = Vec::new();
        for (worker, listeners) in self.by_worker.iter().enumerate() {
            for Listener { address, udp, tcp } in listeners {
                duplicates.push((label(*address, "UDP", worker), udp.try_clone()?.into()));
                duplicates.push((label(*address, "TCP", worker), tcp.try_clone()?.into()));
            }
        }
        Ok(duplicates)
    }

    fn try_bind(
        addresses: &[SocketAddr],
        workers: usize,
        inherited: &HashMap<String, OwnedFd>,
    ) -> Result<Self, BindError> {
        let mut by_worker: Vec<Vec<Listener>> = (0..workers).map(|_| Vec::new()).collect();
        for &address in addresses {
            for (worker, listeners) in by_worker.iter_mut().enumerate() {
                let inherit_or_open = |protocol, socket_type| {
                    let inherited_by = |worker| inherited.get(&label(address, protocol, worker));
                    let had_address = inherited_by(0).is_some();
                    let had_more_workers = inherited_by(workers).is_some();

                    let socket = match inherited_by(worker) {
                        Some(socket) if !had_more_workers => socket.try_clone().map(Socket::from),
                        _ if !had_address => open(address, socket_type, worker, workers),
                        // The kernel would keep sending some queries to a socket that no one reads.
                        _ => Err(io::Error::new(
                            ErrorKind::Unsupported,
                            "the running server has a different number of threads",
                        )),
                    };
                    socket.map_err(|cause| BindError { address, protocol, cause })
                };

                listeners.push(Listener {
                    address,
                    udp: inherit_or_open("UDP", Type::DGRAM)?,
                    tcp: inherit_or_open("TCP", Type::STREAM)?,
                });
            }
        }
        Ok(Self { by_worker, ingress: Ingress::Listener })
    }
}

/// Names a socket in a handoff. Other releases read this, so the format must not change.
fn label(address: SocketAddr, protocol: &str, worker: usize) -> String {
    format!("dns {address} {protocol} {worker}")
}

fn open(
    address: SocketAddr,
    socket_type: Type,
    worker: usize,
    workers: usize,
) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), socket_type, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }

    if socket_type == Type::STREAM {
        // Connections that linger from the previous run must not block a restart.
        socket.set_reuse_address(true)?;
        // Accepted connections inherit this option.
        socket.set_tcp_nodelay(true)?;
        // glommio toggles a listener between blocking and non-blocking. While two processes share
        // it, either may therefore block in `accept`.
        socket.set_read_timeout(Some(Duration::from_millis(1)))?;
    } else {
        socket.set_recv_buffer_size(UDP_BUFFER_BYTES)?;
        socket.set_send_buffer_size(UDP_BUFFER_BYTES)?;
        // Sandboxed kernels lack this option. Serving without it is better than not serving.
        drop(options::ignore_path_mtu(&socket, address.is_ipv6()));
        if address.ip().is_unspecified() {
            options::enable_packet_info(&socket, address.is_ipv6())?;
        }
    }

    // Workers share a port through `SO_REUSEPORT`, which would also share it with another server.
    // So the first socket binds without the option, which fails if the port is taken, and sets it
    // afterwards for the other workers.
    socket.set_reuse_port(worker > 0)?;
    socket.bind(&address.into())?;
    socket.set_reuse_port(workers > 1)?;

    if socket_type == Type::STREAM {
        socket.listen(TCP_BACKLOG)?;
    }
    Ok(socket)
}
