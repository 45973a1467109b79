//! Takes the listening addresses, for all cores at once.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::options;

/// Holds the queries of a few tens of milliseconds at full rate. The kernel caps it at
/// `net.core.rmem_max`.
const UDP_BUFFER: usize = 4 << 20;
const TCP_BACKLOG: i32 = 1024;
/// The kernel takes a dead process's io_uring apart in the background, and its sockets stay bound
/// until then. A supervisor may well start us sooner.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} ({protocol}): {cause}; {}", self.fix())]
pub struct BindError {
    address: SocketAddr,
    protocol: &'static str,
    pub cause: io::Error,
}

impl BindError {
    fn fix(&self) -> &'static str {
        match self.cause.kind() {
            ErrorKind::AddrInUse => "stop the server that is already there, or change `listen`",
            ErrorKind::PermissionDenied => "grant CAP_NET_BIND_SERVICE, or use a port above 1023",
            ErrorKind::AddrNotAvailable => "list only this machine's addresses in `listen`",
            ErrorKind::Unsupported => "put `threads` back, or restart the server",
            _ => "change `listen`",
        }
    }
}

/// One core's sockets on one address.
pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    pub(crate) udp: Socket,
    pub(crate) tcp: Socket,
}

/// Queries wait in these until the cores start.
pub struct Sockets {
    pub(crate) by_core: Vec<Vec<Listener>>,
}

impl Sockets {
    /// Blocks for a moment if an address is in use.
    pub fn bind(addresses: &[SocketAddr], cores: usize) -> Result<Self, BindError> {
        Self::take_or_bind(addresses, cores, &HashMap::new())
    }

    /// `inherited` has the [`Self::labelled`] sockets of another process.
    pub fn take_or_bind(
        addresses: &[SocketAddr],
        cores: usize,
        inherited: &HashMap<String, OwnedFd>,
    ) -> Result<Self, BindError> {
        let started = Instant::now();
        loop {
            match Self::bind_once(addresses, cores, inherited) {
                Err(error)
                    if error.cause.kind() == ErrorKind::AddrInUse
                        && started.elapsed() < RELEASE_WAIT =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                result => return result,
            }
        }
    }

    /// Copies of them all, for the process that may take over.
    pub fn labelled(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        let cores = self.by_core.iter().enumerate();
        let all = cores.flat_map(|(core, listeners)| {
            listeners.iter().flat_map(move |it| {
                [("UDP", &it.udp), ("TCP", &it.tcp)].map(|(protocol, socket)| {
                    Ok((label(it.address, protocol, core), socket.try_clone()?.into()))
                })
            })
        });
        all.collect()
    }

    fn bind_once(
        addresses: &[SocketAddr],
        cores: usize,
        inherited: &HashMap<String, OwnedFd>,
    ) -> Result<Self, BindError> {
        let mut by_core: Vec<Vec<Listener>> = (0..cores).map(|_| Vec::new()).collect();
        for &address in addresses {
            for (core, listeners) in by_core.iter_mut().enumerate() {
                let open = |protocol, kind| {
                    let get = |core| inherited.get(&label(address, protocol, core));
                    let socket = match (get(core), get(0), get(cores)) {
                        (Some(socket), _, None) => socket.try_clone().map(Socket::from),
                        (_, None, _) => open(address, kind, core, cores),
                        // The kernel would go on sending a share of the queries to a socket that no one reads.
                        _ => Err(io::Error::new(
                            ErrorKind::Unsupported,
                            "the running server has another number of threads",
                        )),
                    };
                    socket.map_err(|cause| BindError { address, protocol, cause })
                };
                listeners.push(Listener {
                    address,
                    udp: open("UDP", Type::DGRAM)?,
                    tcp: open("TCP", Type::STREAM)?,
                });
            }
        }
        Ok(Self { by_core })
    }
}

fn label(address: SocketAddr, protocol: &str, core: usize) -> String {
    format!("dns {address} {protocol} {core}")
}

/// The cores share a port through `SO_REUSEPORT`, which would as gladly share it with another
/// server. So the first socket binds without the option, which fails if anyone has the port,
/// and sets it afterwards to let ours in.
fn open(address: SocketAddr, kind: Type, core: usize, cores: usize) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if kind == Type::STREAM {
        // Connections that linger from the previous run must not block a restart.
        socket.set_reuse_address(true)?;
        // Accepted connections inherit it.
        socket.set_tcp_nodelay(true)?;
        // glommio switches a listener between blocking and not, so while two processes share one, either may
        // find itself in an accept that blocks.
        socket.set_read_timeout(Some(Duration::from_millis(1)))?;
    } else {
        socket.set_recv_buffer_size(UDP_BUFFER)?;
        socket.set_send_buffer_size(UDP_BUFFER)?;
        // Sandboxed kernels lack this option, and are better served without it than not at all.
        drop(options::ignore_path_mtu(&socket, address.is_ipv6()));
        if address.ip().is_unspecified() {
            options::report_destination(&socket, address.is_ipv6())?;
        }
    }
    socket.set_reuse_port(core > 0)?;
    socket.bind(&address.into())?;
    socket.set_reuse_port(cores > 1)?;
    if kind == Type::STREAM {
        socket.listen(TCP_BACKLOG)?;
    }
    Ok(socket)
}
