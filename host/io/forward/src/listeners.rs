//! The UDP sockets that receive hints and intercepted queries.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use windrose_cache::PendingQuery;
use windrose_model::Forward;

const MAX_DATAGRAM_LEN: usize = 4096;
const SOCKET_BUFFER_BYTES: usize = 1 << 20;
/// The port of every intercepted query. The firewall rules redirect only this port, and restore it
/// in the replies.
pub(crate) const DNS_PORT: u16 = 53;

/// What a listener receives.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Hints,
    Interception,
}

impl Purpose {
    /// Returns the configuration key that lists the addresses for this purpose.
    fn config_key(self) -> &'static str {
        match self {
            Self::Hints => "hints",
            Self::Interception => "intercept",
        }
    }
}

/// The bound sockets for hints and intercepted queries.
#[derive(Clone, Default)]
pub struct ForwardListeners(Vec<Listener>);

#[derive(Clone)]
struct Listener {
    purpose: Purpose,
    address: SocketAddr,
    socket: Arc<UdpSocket>,
}

impl ForwardListeners {
    /// Duplicates all sockets and labels them, for the process that takes over in an upgrade.
    pub fn export(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        let export = |listener: &Listener| {
            Ok((label(listener.purpose, listener.address), listener.socket.try_clone()?.into()))
        };

        self.0.iter().map(export).collect()
    }

    /// Returns the listeners that `settings` calls for, and reuses those of `self` that remain.
    ///
    /// `inherit` returns the socket that the previous process passed on under a label, if any.
    pub fn bind(
        &self,
        settings: &Forward,
        inherit: impl Fn(&str) -> Option<OwnedFd>,
    ) -> Result<Self> {
        let hints = settings.hints.iter().map(|&address| (Purpose::Hints, address));
        let intercept = settings.intercept.iter().map(|&address| (Purpose::Interception, address));

        let mut listeners = Vec::new();
        for (purpose, address) in hints.chain(intercept) {
            let existing =
                self.0.iter().find(|old| old.purpose == purpose && old.address == address);
            let socket = if let Some(listener) = existing {
                Arc::clone(&listener.socket)
            } else if let Some(inherited) = inherit(&label(purpose, address)) {
                Arc::new(inherited.into())
            } else {
                Arc::new(
                    open(address, purpose).map_err(|error| bind_error(purpose, address, &error))?,
                )
            };
            listeners.push(Listener { purpose, address, socket });
        }

        Ok(Self(listeners))
    }

    /// Starts a task for each socket, which wraps its queries with `to_event` and sends them on.
    pub(crate) fn spawn<E: Send + 'static>(
        self,
        events: &mpsc::Sender<E>,
        to_event: fn(Purpose, PendingQuery) -> E,
    ) -> JoinSet<io::Result<()>> {
        self.0.into_iter().map(|listener| listener.run(events.clone(), to_event)).collect()
    }
}

impl Listener {
    async fn run<E>(
        self,
        events: mpsc::Sender<E>,
        to_event: fn(Purpose, PendingQuery) -> E,
    ) -> io::Result<()> {
        let readiness = tokio::net::UdpSocket::from_std(self.socket.try_clone()?)?;
        let mut buffer = vec![0; MAX_DATAGRAM_LEN];

        loop {
            let received =
                readiness.async_io(Interest::READABLE, || receive(&self.socket, &mut buffer)).await;
            let Ok(Some(Datagram { length, source, destination })) = received else { continue };

            let socket = Arc::clone(&self.socket);
            let pending = PendingQuery {
                query: buffer[..length].into(),
                client: source,
                server: (destination, DNS_PORT).into(),
                is_tcp: false,
                partial_reply: Vec::new(),
                send: Box::new(move |reply| send_from(&socket, destination, source, reply)),
            };
            let event = to_event(self.purpose, pending);
            events.send(event).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
    }
}

/// Returns the label under which a socket is passed on in an upgrade.
fn label(purpose: Purpose, address: SocketAddr) -> String {
    format!("{} {address}", purpose.config_key())
}

fn bind_error(purpose: Purpose, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let key = purpose.config_key();
    let lacks_capability =
        purpose == Purpose::Interception && error.kind() == io::ErrorKind::PermissionDenied;
    let fix = if lacks_capability { "grant CAP_NET_RAW".into() } else { format!("change `{key}`") };

    anyhow!("cannot listen on {address} for `{key}`: {error}; {fix}")
}

fn open(address: SocketAddr, purpose: Purpose) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    } else {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    }
    if purpose == Purpose::Interception {
        // This lets a reply have a source address that is not local, in either family.
        socket.set_ip_transparent_v4(true)?;
    }

    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

struct Datagram {
    length: usize,
    source: SocketAddr,
    destination: IpAddr,
}

/// Receives one datagram. Returns `None` if the kernel did not report both of its addresses.
fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Option<Datagram>> {
    let mut slices = [IoSliceMut::new(buffer)];
    let mut control = nix::cmsg_space!(in6_pktinfo);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut slices,
        Some(&mut control),
        MsgFlags::empty(),
    )?;

    let destination = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
        _ => None,
    });
    let source = message.address.and_then(|address| {
        let ipv4 = address.as_sockaddr_in().map(|&ipv4| ipv4.into());
        ipv4.or(address.as_sockaddr_in6().map(|&ipv6| ipv6.into()))
    });

    let length = message.bytes;
    Ok(source.zip(destination).map(|(source, destination)| Datagram {
        length,
        source,
        destination,
    }))
}

/// Sends a reply from the address `source`. An error is ignored, like any other packet loss.
fn send_from(socket: &UdpSocket, source: IpAddr, client: SocketAddr, reply: &[u8]) {
    let send = |control| {
        _ = sendmsg(
            socket.as_raw_fd(),
            &[IoSlice::new(reply)],
            &[control],
            MsgFlags::empty(),
            Some(&SockaddrStorage::from(client)),
        )
    };

    match source {
        IpAddr::V4(source) => {
            let address = in_addr { s_addr: u32::from_ne_bytes(source.octets()) };
            send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: address,
                ipi_addr: address,
            }));
        }
        IpAddr::V6(source) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_ifindex: 0,
            ipi6_addr: in6_addr { s6_addr: source.octets() },
        })),
    }
}
