//! Sends a datagram from a port of its own, and waits for the reply.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::op::Message;

use crate::TEST_TIMEOUT;

/// A wait is made of this many shorter ones, so that a pause of the whole machine costs only one.
const RECEIVE_ATTEMPTS: u32 = 10;

/// It takes a reply only from the address that the datagram went to.
pub struct PendingQuery(UdpSocket);

impl PendingQuery {
    pub(crate) fn new(server: SocketAddr, bytes: &[u8]) -> Self {
        assert!(server.ip().is_loopback());
        let local: IpAddr =
            if server.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
        let socket = UdpSocket::bind((local, 0)).unwrap();
        socket.connect(server).unwrap();
        socket.send(bytes).unwrap();
        Self(socket)
    }

    /// Without one it panics, and shows the kernel's queues and drops to tell where it was lost.
    #[track_caller]
    pub fn reply(self) -> Message {
        let bytes = self.receive(TEST_TIMEOUT).unwrap_or_else(|error| {
            let sockets = std::fs::read_to_string("/proc/net/udp").unwrap_or_default();
            panic!("no reply on {:?} from {:?}: {error}\n{sockets}", self.0, self.0.peer_addr())
        });
        Message::from_vec(&bytes).unwrap()
    }

    fn receive(&self, timeout: Duration) -> io::Result<Vec<u8>> {
        self.0.set_read_timeout(Some(timeout / RECEIVE_ATTEMPTS))?;
        let mut reply = [0; 8192];
        for _ in 0..RECEIVE_ATTEMPTS {
            match self.0.recv(&mut reply) {
                // Another thread's child that ends can interrupt a timed wait.
                Err(it) if matches!(it.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                result => return result.map(|length| reply[..length].into()),
            }
        }
        Err(ErrorKind::TimedOut.into())
    }
}

/// For bytes that may get no reply.
pub fn exchange(server: SocketAddr, bytes: &[u8], timeout: Duration) -> Option<Vec<u8>> {
    PendingQuery::new(server, bytes).receive(timeout).ok()
}
