//! ICMP echo, and the `icmp` and `loss` checks.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use crate::attempt::AttemptError;

const PINGS_PER_ATTEMPT: u8 = 5;
/// Loss is averaged over this many attempts.
const LOSS_WINDOW_ATTEMPTS: usize = 10;

const ECHO_REQUEST_V4: u8 = 8;
const ECHO_REPLY_V4: u8 = 0;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;

/// A socket that pings one address.
pub(crate) struct Pinger {
    socket: UdpSocket,
    is_v4: bool,
    /// The payload, which identifies our replies: a raw socket receives those of every process.
    nonce: [u8; 8],
}

impl Pinger {
    /// Opens an unprivileged ping socket, or else a raw one.
    pub(crate) fn new(address: IpAddr) -> io::Result<Self> {
        let peer = SocketAddr::new(address, 0);
        let is_v4 = address.is_ipv4();
        let protocol = if is_v4 { Protocol::ICMPV4 } else { Protocol::ICMPV6 };

        let open =
            |kind: Type| Socket::new(Domain::for_address(peer), kind.nonblocking(), Some(protocol));
        let socket = match open(Type::DGRAM).or_else(|_| open(Type::RAW)) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(io::Error::new(
                    ErrorKind::Unsupported,
                    "this process may not ping; grant CAP_NET_RAW, or add its group to \
                     net.ipv4.ping_group_range",
                ));
            }
            result => result?,
        };
        socket.connect(&peer.into())?;

        Ok(Self {
            socket: UdpSocket::from_std(socket.into())?,
            is_v4,
            nonce: fastrand::u64(..).to_ne_bytes(),
        })
    }

    /// Sends an echo request (RFC 792, RFC 4443 §4.1).
    pub(crate) async fn send(&self, sequence: u8) -> io::Result<()> {
        let icmp_type = if self.is_v4 { ECHO_REQUEST_V4 } else { ECHO_REQUEST_V6 };
        let header = [icmp_type, 0, 0, 0, self.nonce[0], self.nonce[1], 0, sequence];
        let mut packet = [header, self.nonce].concat();

        // For IPv6 the kernel replaces this with a checksum that also covers the addresses.
        let checksum = internet_checksum(&packet);
        packet[2..4].copy_from_slice(&checksum.to_be_bytes());

        self.socket.send(&packet).await.map(drop)
    }

    /// Waits for the next echo reply, and returns its sequence number.
    pub(crate) async fn receive(&self) -> io::Result<u8> {
        let icmp_type = if self.is_v4 { ECHO_REPLY_V4 } else { ECHO_REPLY_V6 };
        let mut buffer = [0; 128];
        loop {
            let length = self.socket.recv(&mut buffer).await?;
            // A raw IPv4 socket puts the IP header first.
            if let Some(reply) = buffer[..length].last_chunk::<16>()
                && reply[0] == icmp_type
                && reply[8..] == self.nonce
            {
                return Ok(reply[7]);
            }
        }
    }
}

/// Computes the checksum of RFC 1071 over a packet of even length.
fn internet_checksum(packet: &[u8]) -> u16 {
    let words = packet.as_chunks().0.iter().map(|&pair| u32::from(u16::from_be_bytes(pair)));
    let sum: u32 = words.sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !(folded + (folded >> 16)) as u16
}

/// Sends one ping and waits for its reply, without a timeout.
pub(crate) async fn ping(address: IpAddr) -> io::Result<()> {
    let pinger = Pinger::new(address)?;
    pinger.send(0).await?;
    pinger.receive().await.map(drop)
}

/// Passes if the address replies to a ping.
pub(crate) async fn check(address: IpAddr) -> Result<(), AttemptError> {
    ping(address).await.map_err(ping_error)
}

fn ping_error(error: io::Error) -> AttemptError {
    if error.kind() == ErrorKind::Unsupported {
        AttemptError::Local(format!("cannot ping: {error}"))
    } else {
        AttemptError::from_io("ping", error)
    }
}

/// The number of pings lost in each recent attempt, newest first.
#[derive(Default)]
pub(crate) struct LossWindow(VecDeque<u32>);

impl LossWindow {
    /// Sends a burst of pings, and returns the fraction that was lost over the whole window.
    pub(crate) async fn measure(
        &mut self,
        address: IpAddr,
        timeout: Duration,
    ) -> Result<f64, AttemptError> {
        let pinger = Pinger::new(address).map_err(ping_error)?;

        // There is one bit for each sequence number.
        let mut unanswered = (1u32 << PINGS_PER_ATTEMPT) - 1;
        let exchange = async {
            for sequence in 0..PINGS_PER_ATTEMPT {
                pinger.send(sequence).await?;
            }
            while unanswered != 0 {
                let sequence = pinger.receive().await?;
                unanswered &= !1u32.unbounded_shl(sequence.into());
            }
            io::Result::Ok(())
        };
        // A ping that causes an error counts as lost, unless the error is this machine's.
        if let Some(Err(error)) = crate::timeout::run(timeout, exchange).await.output
            && let local @ AttemptError::Local(_) = ping_error(error)
        {
            return Err(local);
        }

        self.0.truncate(LOSS_WINDOW_ATTEMPTS - 1);
        self.0.push_front(unanswered.count_ones());

        let lost: u32 = self.0.iter().sum();
        let sent = self.0.len() * usize::from(PINGS_PER_ATTEMPT);
        Ok(f64::from(lost) / sent as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_folds_its_carries() {
        assert_eq!(internet_checksum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), !0xddf2);
        assert_eq!(internet_checksum(&[0xff, 0xff, 0xff, 0xff, 0x00, 0x01]), !1);
    }
}
