//! Proxies a query to the owner of its client's partition, and relays the reply. If no reply
//! arrives in time, this worker answers the query itself.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

use futures_lite::FutureExt;
use socket2::Socket;
use tracing::error;
use windrose_answer::wrapper::{MAC_LEN, PROXY_HEADER_LEN, ProxyHeader, ProxyMessageKind};
use windrose_answer::{Ingress, PartitionOwner, Request, Snapshot, Transport};

use crate::proxy_queue::{MAX_QUERY_LEN, ProxiedQuery, ReplyPath};
use crate::reactor::Reactor;
use crate::socket::MAX_DATAGRAM;
use crate::worker::{Addresses, Worker};

/// The number of replies received before yielding to the worker's other tasks.
const REPLIES_PER_YIELD: usize = 64;
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
/// The TC flag, in the third byte of a DNS header.
const TC_BIT: u8 = 0x02;

impl Worker {
    /// Sends a query to `owner`. Returns `false` if it cannot, and the query must be answered here.
    pub(crate) fn proxy<R: Reactor>(
        self: &Rc<Self>,
        snapshot: &Snapshot,
        request: Request,
        owner: PartitionOwner,
        reply_path: ReplyPath,
    ) -> bool {
        let Some(socket) = self.proxy_socket::<R>(owner.address) else { return false };
        let Some(partitions) = &snapshot.partitions else { return false };

        let mut queue = self.proxy_state.queue.borrow_mut();
        let message_len = request.message.len();
        if message_len > MAX_QUERY_LEN || queue.is_full() || self.is_stopping() {
            return false;
        }

        let kind = match request.transport {
            Transport::Udp => ProxyMessageKind::UdpQuery,
            Transport::Tcp => ProxyMessageKind::TcpQuery,
        };
        let header = ProxyHeader { kind, sequence: queue.next_sequence(), source: request.source };
        let mut packet = [0; PROXY_HEADER_LEN + MAX_QUERY_LEN + MAC_LEN];
        packet[PROXY_HEADER_LEN..][..message_len].copy_from_slice(request.message);
        let packet_len = header.seal(&owner.key, &mut packet, message_len);
        if socket.send_to(&packet[..packet_len], owner.address).is_err() {
            return false;
        }

        if queue.oldest().is_none() {
            self.proxy_state.became_non_empty.notify_one();
        }
        let mut message = [0; MAX_QUERY_LEN];
        message[..message_len].copy_from_slice(request.message);
        queue.push(ProxiedQuery {
            reply_path: Some(reply_path),
            key: owner.key,
            deadline_ms: request.now_ms + partitions.timeout_ms,
            source: request.source,
            message,
            message_len,
        });
        true
    }

    /// Answers a query or a ping from another node, and returns the length of the reply in
    /// `buffer`. Returns `None` if `request` is neither.
    #[inline]
    pub(crate) fn answer_proxied(
        &self,
        snapshot: &Snapshot,
        request: Request,
        server: &SocketAddr,
        buffer: &mut [u8],
    ) -> Option<usize> {
        let key = snapshot.partitions.as_ref()?.key;
        let (header, message) = ProxyHeader::open(request.message, |_| Some(key))?;
        let transport = match header.kind {
            ProxyMessageKind::UdpQuery => Transport::Udp,
            ProxyMessageKind::TcpQuery => Transport::Tcp,
            ProxyMessageKind::Reply => return None,
        };

        let mut reply_len = 0;
        let is_ping = message.is_empty();
        if !is_ping {
            let request = Request {
                message,
                source: header.source,
                transport,
                ingress: Ingress::Internal,
                now_ms: request.now_ms,
            };
            let addresses = Addresses { client_port: 0, server };
            let end = buffer.len() - MAC_LEN;
            reply_len = self
                .handle(snapshot, request, addresses, &mut buffer[PROXY_HEADER_LEN..end])
                .reply_len();
        }

        // A TCP client must not get a truncated reply, so tell the other node to answer it.
        if transport == Transport::Tcp && buffer[PROXY_HEADER_LEN + 2] & TC_BIT != 0 {
            reply_len = 0;
        }
        Some(ProxyHeader { kind: ProxyMessageKind::Reply, ..header }.seal(&key, buffer, reply_len))
    }

    /// The task that answers proxied queries when they time out, and all of them when the worker
    /// stops.
    pub(crate) async fn expire_proxied_queries<R: Reactor>(self: Rc<Self>) {
        let mut buffer = vec![0; MAX_DATAGRAM];
        loop {
            let until_next_deadline = self.answer_expired(&mut buffer);
            if self.is_stopping() {
                return;
            }

            let stop = self.wait_for_stop();
            match until_next_deadline {
                Some(duration) => R::sleep(duration).or(stop).await,
                None => self.proxy_state.became_non_empty.notified().or(stop).await,
            }
        }
    }

    /// Answers the queries that have timed out, and returns the time until the next one does.
    fn answer_expired(&self, buffer: &mut [u8]) -> Option<Duration> {
        let now = self.shared.now_ms();
        let is_stopping = self.is_stopping();
        let is_due = |query: &mut ProxiedQuery| {
            query.reply_path.is_none() || query.deadline_ms <= now || is_stopping
        };

        let mut queue = self.proxy_state.queue.borrow_mut();
        while let Some(mut query) = queue.pop_oldest_if(is_due) {
            self.complete_proxied(&mut query, &[], buffer);
        }
        queue.oldest().map(|query| Duration::from_millis(query.deadline_ms - now))
    }

    /// Returns the socket for sending to `owner`, opening it on first use.
    fn proxy_socket<R: Reactor>(self: &Rc<Self>, owner: SocketAddr) -> Option<&UdpSocket> {
        let (cell, unspecified) = match owner {
            SocketAddr::V4(_) => (&self.proxy_state.ipv4_socket, Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (&self.proxy_state.ipv6_socket, Ipv6Addr::UNSPECIFIED.into()),
        };
        let open = || {
            self.open_proxy_socket::<R>(unspecified)
                .inspect_err(|error| error!(%error, "cannot open a socket for proxying queries"))
                .ok()
        };
        cell.get_or_init(open).as_deref()
    }

    /// Opens a socket on an ephemeral port, and spawns the task that receives replies on it.
    fn open_proxy_socket<R: Reactor>(
        self: &Rc<Self>,
        address: IpAddr,
    ) -> io::Result<Rc<UdpSocket>> {
        let socket = Socket::from(UdpSocket::bind((address, 0))?);
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;

        let registered = R::register_udp(socket.try_clone()?)?;
        let socket = Rc::new(UdpSocket::from(socket));
        self.spawn::<R>(Rc::clone(self).receive_replies::<R>(Rc::clone(&socket), registered));
        Ok(socket)
    }

    async fn receive_replies<R: Reactor>(
        self: Rc<Self>,
        socket: Rc<UdpSocket>,
        registered: R::UdpSocket,
    ) {
        let mut packet = vec![0; MAX_DATAGRAM];
        let mut buffer = vec![0; MAX_DATAGRAM];
        // A reactor may run a new task at once, while its parent is still proxying a query.
        R::yield_now().await;

        while !self.is_stopping() {
            let is_busy = (0..REPLIES_PER_YIELD).all(|_| match socket.recv(&mut packet) {
                Ok(length) => {
                    self.handle_owner_reply(&packet[..length], &mut buffer);
                    true
                }
                Err(error) => error.kind() != ErrorKind::WouldBlock,
            });

            if is_busy {
                R::yield_now().await;
            } else {
                R::readable(&registered).or(self.wait_for_stop()).await;
            }
        }
    }

    fn handle_owner_reply(&self, packet: &[u8], buffer: &mut [u8]) {
        let mut queue = self.proxy_state.queue.borrow_mut();
        if let Some((header, reply)) =
            ProxyHeader::open(packet, |sequence| Some(queue.get_mut(sequence)?.key))
            && header.kind == ProxyMessageKind::Reply
            && let Some(query) = queue.get_mut(header.sequence)
        {
            self.complete_proxied(query, reply, buffer);
        }

        while queue.pop_oldest_if(|query| query.reply_path.is_none()).is_some() {}
    }

    /// Sends the owner's reply to the client. If that is empty, the query is answered locally.
    fn complete_proxied(&self, query: &mut ProxiedQuery, owner_reply: &[u8], buffer: &mut [u8]) {
        match query.reply_path.take() {
            Some(ReplyPath::Tcp(sender)) if !owner_reply.is_empty() => {
                drop(sender.send(owner_reply.into()));
            }
            Some(ReplyPath::Tcp(_)) | None => {}
            Some(ReplyPath::Udp(reply_path)) => {
                let mut reply = owner_reply;
                if reply.is_empty() {
                    let request = Request {
                        message: &query.message[..query.message_len],
                        source: query.source,
                        transport: Transport::Udp,
                        ingress: Ingress::Internal,
                        now_ms: self.shared.now_ms(),
                    };
                    let length = self.answer_after_proxy_failure(
                        &self.shared.snapshot.load(),
                        request,
                        buffer,
                    );
                    reply = &buffer[..length];
                }

                if !reply_path.send(reply) {
                    self.counters().send_errors.add(1);
                }
            }
        }
    }
}
