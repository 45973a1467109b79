//! The sockets for hints and for intercepted queries.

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
use windrose_cache::Pending;
use windrose_model::Forward;

use crate::desk::News;

const DATAGRAM: usize = 4096;
/// Only port 53 is redirected to us, and the rules put it back into our replies.
const INTERCEPTED_PORT: u16 = 53;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Hints,
    Interception,
}

#[derive(Clone, Default)]
pub struct Ports(pub(crate) Vec<(Purpose, SocketAddr, Arc<UdpSocket>)>);

impl Ports {
    /// Copies of them all, for the process that takes over.
    pub fn labelled(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        self.0.iter().map(|it| Ok((label(it.0, it.1), it.2.try_clone()?.into()))).collect()
    }

    /// Takes over those of `self` that stay. `inherit` gives another process's by their labels.
    pub fn bind(
        &self,
        settings: &Forward,
        inherit: impl Fn(&str) -> Option<OwnedFd>,
    ) -> Result<Self> {
        let lists = [
            (Purpose::Hints, "hints", &settings.hints),
            (Purpose::Interception, "intercept", &settings.intercept),
        ];
        let mut ports = Vec::new();
        for (purpose, key, &address) in lists
            .into_iter()
            .flat_map(|(purpose, key, list)| list.iter().map(move |it| (purpose, key, it)))
        {
            let kept = self
                .0
                .iter()
                .find(|it| (it.0, it.1) == (purpose, address))
                .map(|it| Ok(Arc::clone(&it.2)))
                .or_else(|| inherit(&label(purpose, address)).map(|it| Ok(Arc::new(it.into()))));
            let socket =
                kept.unwrap_or_else(|| open(address, purpose).map(Arc::new)).map_err(|error| {
                    let lacks_right = error.kind() == io::ErrorKind::PermissionDenied
                        && purpose == Purpose::Interception;
                    let fix = if lacks_right {
                        "grant CAP_NET_RAW".into()
                    } else {
                        format!("change `{key}`")
                    };
                    anyhow!("cannot listen on {address} for `{key}`: {error}; {fix}")
                })?;
            ports.push((purpose, address, socket));
        }
        Ok(Self(ports))
    }
}

fn label(purpose: Purpose, address: SocketAddr) -> String {
    format!("{} {address}", if purpose == Purpose::Hints { "hints" } else { "intercept" })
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
        // It lets a reply leave from an address that is not ours, in either family.
        socket.set_ip_transparent_v4(true)?;
    }
    socket.set_recv_buffer_size(1 << 20)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into()).map(|()| socket.into())
}

pub(crate) async fn listen(
    purpose: Purpose,
    socket: Arc<UdpSocket>,
    desk: mpsc::Sender<News>,
) -> io::Result<()> {
    let watched = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
    let mut buffer = vec![0; DATAGRAM];
    loop {
        let Ok(Some((length, client, server))) =
            watched.async_io(Interest::READABLE, || receive(&socket, &mut buffer)).await
        else {
            continue;
        };
        let (socket, query) = (Arc::clone(&socket), buffer[..length].into());
        let send = Box::new(move |reply: &[u8]| send_from(&socket, server, client, reply));
        let pending = Pending {
            query,
            client,
            server: (server, INTERCEPTED_PORT).into(),
            is_tcp: false,
            begun: Vec::new(),
            send,
        };
        desk.send(News::Datagram(purpose, pending)).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
    }
}

/// The length, the sender, and the address that it was sent to.
fn receive(
    socket: &UdpSocket,
    buffer: &mut [u8],
) -> io::Result<Option<(usize, SocketAddr, IpAddr)>> {
    let (mut slices, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut slices,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let destination = message.cmsgs()?.find_map(|it| match it {
        ControlMessageOwned::Ipv4PacketInfo(it) => {
            Some(Ipv4Addr::from(it.ipi_addr.s_addr.to_ne_bytes()).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(it) => Some(IpAddr::from(it.ipi6_addr.s6_addr)),
        _ => None,
    });
    let sender = message.address.and_then(|it| {
        it.as_sockaddr_in().map(|&it| it.into()).or(it.as_sockaddr_in6().map(|&it| it.into()))
    });
    Ok(sender.zip(destination).map(|(sender, destination)| (message.bytes, sender, destination)))
}

/// A reply that the kernel refuses is lost like any other.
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
