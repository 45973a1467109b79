//! Pings.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use crate::attempt::Failure;

/// Loss is measured with this many pings an attempt, over this many attempts.
const PINGS: u8 = 5;
const ATTEMPTS: usize = 10;

pub(crate) struct Pinger {
    socket: UdpSocket,
    is_v4: bool,
    /// A raw socket sees the replies to everyone's pings.
    nonce: [u8; 8],
}

impl Pinger {
    pub(crate) fn new(address: IpAddr) -> io::Result<Self> {
        let (peer, is_v4) = (SocketAddr::new(address, 0), address.is_ipv4());
        let protocol = if is_v4 { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
        let open =
            |kind: Type| Socket::new(Domain::for_address(peer), kind.nonblocking(), Some(protocol));
        let socket = open(Type::DGRAM).or_else(|_| open(Type::RAW)).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => io::Error::other(
                "this process may not ping; grant CAP_NET_RAW, or add its group to net.ipv4.ping_group_range",
            ),
            _ => error,
        })?;
        socket.connect(&peer.into())?;
        Ok(Self {
            socket: UdpSocket::from_std(socket.into())?,
            is_v4,
            nonce: fastrand::u64(..).to_ne_bytes(),
        })
    }

    /// An echo request (RFC 792, RFC 4443 §4.1).
    pub(crate) async fn send(&self, sequence: u8) -> io::Result<()> {
        let kind = if self.is_v4 { 8 } else { 128 };
        let mut packet =
            [[kind, 0, 0, 0, self.nonce[0], self.nonce[1], 0, sequence], self.nonce].concat();
        // For IPv6 the kernel writes its own, which covers the addresses too.
        let words = packet.as_chunks().0.iter().map(|&pair| u32::from(u16::from_be_bytes(pair)));
        let sum: u32 = words.sum();
        let sum = (sum & 0xffff) + (sum >> 16);
        packet[2..4].copy_from_slice(&(!(sum + (sum >> 16)) as u16).to_be_bytes());
        self.socket.send(&packet).await.map(drop)
    }

    /// The sequence number of the next reply.
    pub(crate) async fn receive(&self) -> io::Result<u8> {
        let (mut buffer, kind) = ([0; 128], if self.is_v4 { 0 } else { 129 });
        loop {
            let length = self.socket.recv(&mut buffer).await?;
            // A raw IPv4 socket puts the IP header first.
            if let Some(reply) = buffer[..length].last_chunk::<16>()
                && (reply[0], &reply[8..]) == (kind, &self.nonce)
            {
                return Ok(reply[7]);
            }
        }
    }
}

pub(crate) async fn check(address: IpAddr) -> Result<(), Failure> {
    let ping = async {
        let pinger = Pinger::new(address)?;
        pinger.send(0).await?;
        pinger.receive().await.map(drop)
    };
    ping.await.map_err(|error| Failure::of_io("ping", error))
}

/// How many pings each recent attempt has lost.
#[derive(Default)]
pub(crate) struct Window(VecDeque<u32>);

impl Window {
    /// Pings again, and returns the share that is lost.
    pub(crate) async fn measure(
        &mut self,
        address: IpAddr,
        patience: Duration,
    ) -> Result<f64, Failure> {
        let pinger = Pinger::new(address).map_err(|error| Failure::of_io("ping", error))?;
        let mut missing = (1u32 << PINGS) - 1;
        let exchange = async {
            for sequence in 0..PINGS {
                pinger.send(sequence).await?;
            }
            while missing != 0 {
                missing &= !1u32.unbounded_shl(pinger.receive().await?.into());
            }
            io::Result::Ok(())
        };
        // A ping that draws an error is lost like any other.
        drop(tokio::time::timeout(patience, exchange).await);
        self.0.truncate(ATTEMPTS - 1);
        self.0.push_front(missing.count_ones());
        Ok(f64::from(self.0.iter().sum::<u32>()) / (self.0.len() * usize::from(PINGS)) as f64)
    }
}
