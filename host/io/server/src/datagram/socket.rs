//! Datagram I/O on a kernel UDP socket.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

use socket2::Socket;

use super::{Datagram, DatagramIo};
use crate::reactor::Reactor;
use crate::socket::{Batch, Peer, UdpReplyPath};

/// A UDP socket that uses `recvmmsg` and `sendmmsg`, and waits on the reactor `R`.
pub(crate) struct SocketIo<R: Reactor> {
    socket: Arc<Socket>,
    /// A duplicate of the socket, which the reactor polls.
    registered: R::UdpSocket,
    batch: Batch,
}

/// A datagram in a [`SocketIo`]'s current batch.
pub(crate) struct SocketDatagram<'a> {
    payload: &'a [u8],
    peer: &'a Peer,
    socket: &'a Arc<Socket>,
}

impl<R: Reactor> SocketIo<R> {
    /// Registers the socket with the reactor that is running on this thread.
    pub(crate) fn new(socket: Socket) -> io::Result<Self> {
        let registered = R::register_udp(socket.try_clone()?)?;
        Ok(Self { socket: Arc::new(socket), registered, batch: Batch::new() })
    }
}

impl<R: Reactor> DatagramIo for SocketIo<R> {
    type Datagram<'a> = SocketDatagram<'a>;

    #[inline]
    fn receive_batch(&mut self) -> io::Result<()> {
        self.batch.receive(self.socket.as_fd())
    }

    #[inline]
    fn reply_to_batch(
        &mut self,
        mut respond: impl FnMut(Self::Datagram<'_>, &mut [u8]) -> usize,
    ) -> u64 {
        let socket = &self.socket;
        self.batch.reply(socket.as_fd(), |payload, peer, buffer| {
            respond(SocketDatagram { payload, peer, socket }, buffer)
        })
    }

    async fn readable(&self) {
        R::readable(&self.registered).await;
    }
}

impl Datagram for SocketDatagram<'_> {
    #[inline]
    fn payload(&self) -> &[u8] {
        self.payload
    }

    #[inline]
    fn source_ip(&self) -> IpAddr {
        self.peer.ip()
    }

    #[inline]
    fn source_port(&self) -> u16 {
        self.peer.port()
    }

    fn reply_path(&self) -> UdpReplyPath {
        UdpReplyPath::new(Arc::clone(self.socket), *self.peer)
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;
    use crate::reactor::Epoll;

    #[test]
    fn replies_are_sent_with_the_batch_or_later_or_not_at_all() {
        let server = UdpSocket::bind("127.0.0.1:0").unwrap();
        let client = UdpSocket::bind("127.0.0.1:0").unwrap();
        client.connect(server.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        for payload in ["drop", "later", "now"] {
            client.send(payload.as_bytes()).unwrap();
        }

        let mut deferred = None;
        Epoll::new().unwrap().block_on(async {
            let mut io = SocketIo::<Epoll>::new(server.into()).unwrap();
            let mut received = 0;
            while received < 3 {
                if io.receive_batch().is_err() {
                    io.readable().await;
                    continue;
                }
                let send_errors = io.reply_to_batch(|datagram, buffer| {
                    received += 1;
                    assert_eq!(datagram.source_port(), client.local_addr().unwrap().port());
                    if datagram.payload() == b"later" {
                        deferred = Some(datagram.reply_path());
                    }
                    buffer[0] = 1;
                    usize::from(datagram.payload() == b"now")
                });
                assert_eq!(send_errors, 0);
            }
        });
        assert!(deferred.unwrap().send(&[2]));

        for expected in [1, 2] {
            let mut reply = [0; 8];
            let length = client.recv(&mut reply).unwrap();
            assert_eq!(reply[..length], [expected]);
        }
    }
}
