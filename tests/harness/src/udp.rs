//! Sends a UDP datagram from a new source port, and waits for the reply.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::op::Message;

use crate::TEST_TIMEOUT;

/// A timeout is split into this many shorter ones, so that a pause of the whole machine uses up
/// only one of them.
const RECEIVE_ATTEMPTS: u32 = 10;

/// A query that has been sent. It accepts a reply only from the address that it was sent to.
pub struct PendingQuery {
    socket: UdpSocket,
}

impl PendingQuery {
    pub(crate) fn new(server: SocketAddr, bytes: &[u8]) -> Self {
        assert!(server.ip().is_loopback());
        let local: IpAddr =
            if server.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };

        let socket = UdpSocket::bind((local, 0)).unwrap();
        socket.connect(server).unwrap();
        socket.send(bytes).unwrap();
        Self { socket }
    }

    /// Waits for the reply and decodes it.
    ///
    /// If none arrives, it panics with the kernel's queue and drop counters, which show where the
    /// datagram was lost.
    #[track_caller]
    pub fn reply(self) -> Message {
        let bytes = self.receive(TEST_TIMEOUT).unwrap_or_else(|error| {
            let sockets = std::fs::read_to_string("/proc/net/udp").unwrap_or_default();
            let server = self.socket.peer_addr();
            panic!("no reply on {:?} from {server:?}: {error}\n{sockets}", self.socket)
        });
        Message::from_vec(&bytes).unwrap()
    }

    fn receive(&self, timeout: Duration) -> io::Result<Vec<u8>> {
        self.socket.set_read_timeout(Some(timeout / RECEIVE_ATTEMPTS))?;

        let mut reply = [0; 8192];
        for _ in 0..RECEIVE_ATTEMPTS {
            match self.socket.recv(&mut reply) {
                Ok(length) => return Ok(reply[..length].into()),
                // The exit of another thread's child process can interrupt a timed wait.
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Err(ErrorKind::TimedOut.into())
    }
}

/// Sends any bytes as one datagram, and returns the reply if one arrives within `timeout`.
pub fn exchange(server: SocketAddr, bytes: &[u8], timeout: Duration) -> Option<Vec<u8>> {
    PendingQuery::new(server, bytes).receive(timeout).ok()
}
