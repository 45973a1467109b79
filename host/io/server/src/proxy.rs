//! Sends a query on to the owner of its client's partition, and the reply back. If none comes in time,
//! this core answers.

use std::cell::{OnceCell, RefCell};
use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::FutureExt;
use socket2::Socket;
use tokio::sync::{Notify, oneshot};
use windrose_answer::wrapper::{HEAD, Key, Kind, TAG, Wrapper};
use windrose_answer::{Owner, Request, Snapshot, Transport};

use crate::core::{Core, Ends};
use crate::reactor::Reactor;
use crate::socket::{DATAGRAM, Sender};

/// Queries that a core may have with owners. It answers further ones itself, as it does longer ones.
const WAITING: usize = 8192;
const QUERY_BYTES: usize = 384;
/// Datagrams in a row before the core's other tasks get a turn.
const A_TURN: usize = 64;
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

/// Where a reply is to go.
pub(crate) enum Way {
    Datagram(Arc<Socket>, Sender),
    /// If it is dropped, the connection's task answers.
    Connection(oneshot::Sender<Vec<u8>>),
}

struct Waiting {
    /// None once it is answered.
    way: Option<Way>,
    key: Key,
    deadline: u64,
    source: IpAddr,
    query: [u8; QUERY_BYTES],
    length: usize,
}

pub(crate) struct Proxy {
    /// For IPv6 and IPv4. Each is made when first needed, and is none if it could not be.
    sockets: [OnceCell<Option<Rc<UdpSocket>>>; 2],
    /// The serial of the first that waits, and all from there on.
    queue: RefCell<(u64, VecDeque<Waiting>)>,
    has_work: Notify,
}

impl Proxy {
    /// Serials start at random, so that no reply to an earlier process fits.
    pub(crate) fn new() -> Self {
        Self {
            sockets: Default::default(),
            queue: RefCell::new((fastrand::u64(..) >> 1, VecDeque::new())),
            has_work: Notify::new(),
        }
    }
}

impl Core {
    /// Returns false if the query has to be answered here.
    pub(crate) fn send_on<R: Reactor>(
        self: &Rc<Self>,
        snapshot: &Snapshot,
        request: Request,
        owner: Owner,
        way: Way,
    ) -> bool {
        let (Request { message, source, transport, now }, is_v4) =
            (request, owner.address.is_ipv4());
        let socket =
            self.proxy.sockets[usize::from(is_v4)].get_or_init(|| self.open_socket::<R>(is_v4));
        let (first, queue) = &mut *self.proxy.queue.borrow_mut();
        let Some((socket, partitions)) = socket.as_ref().zip(snapshot.partitions.as_ref()) else {
            return false;
        };
        if message.len() > QUERY_BYTES || queue.len() >= WAITING || self.stopping.initialized() {
            return false;
        }
        let kind = if transport == Transport::Tcp { Kind::Connection } else { Kind::Datagram };
        let (mut buffer, mut query, length) =
            ([0; HEAD + QUERY_BYTES + TAG], [0; QUERY_BYTES], message.len());
        query[..length].copy_from_slice(message);
        buffer[HEAD..][..length].copy_from_slice(message);
        let sealed = Wrapper { kind, serial: *first + queue.len() as u64, source }.seal(
            &owner.key,
            &mut buffer,
            length,
        );
        if socket.send_to(&buffer[..sealed], owner.address).is_err() {
            return false;
        }
        if queue.is_empty() {
            // Only the first time does this allocate.
            queue.reserve(WAITING);
            self.proxy.has_work.notify_one();
        }
        queue.push_back(Waiting {
            way: Some(way),
            key: owner.key,
            deadline: now + partitions.timeout_ms,
            source,
            query,
            length,
        });
        true
    }

    /// Answers what another node has sent on, or its ping, which is empty. None if `request` is neither.
    #[inline]
    pub(crate) fn answer_for_node(
        &self,
        snapshot: &Snapshot,
        request: Request,
        server: &SocketAddr,
        out: &mut [u8],
    ) -> Option<usize> {
        let key = snapshot.partitions.as_ref()?.key;
        let (wrapper, message) = Wrapper::open(request.message, |_| Some(key))?;
        let transport = match wrapper.kind {
            Kind::Datagram => Transport::Udp,
            Kind::Connection => Transport::Tcp,
            Kind::Reply => return None,
        };
        let (request, end) =
            (Request { message, source: wrapper.source, transport, ..request }, out.len() - TAG);
        let mut length = if message.is_empty() {
            0
        } else {
            let ends = Ends { client_port: 0, server };
            self.answer(snapshot, request, ends, &mut out[HEAD..end], false).unwrap_or(0)
        };
        // A reply over TCP must not be truncated.
        if transport == Transport::Tcp && out[HEAD + 2] & 2 != 0 {
            length = 0;
        }
        Some(Wrapper { kind: Kind::Reply, ..wrapper }.seal(&key, out, length))
    }

    /// Answers those whose time is up, and all when the core stops.
    pub(crate) async fn watch_deadlines<R: Reactor>(self: Rc<Self>) {
        let mut out = vec![0; DATAGRAM];
        loop {
            let (now, is_stopping) = (self.board.now(), self.stopping.initialized());
            let pause = {
                let (first, queue) = &mut *self.proxy.queue.borrow_mut();
                while let Some(mut waiting) =
                    queue.pop_front_if(|it| it.way.is_none() || it.deadline <= now || is_stopping)
                {
                    *first += 1;
                    self.finish(&mut waiting, &[], &mut out);
                }
                queue.front().map(|it| Duration::from_millis(it.deadline - now))
            };
            let stopping = async { _ = self.stopping.wait().await };
            match pause {
                _ if is_stopping => return,
                Some(pause) => R::sleep(pause).or(stopping).await,
                None => self.proxy.has_work.notified().or(stopping).await,
            }
        }
    }

    fn open_socket<R: Reactor>(self: &Rc<Self>, is_v4: bool) -> Option<Rc<UdpSocket>> {
        let any: IpAddr =
            if is_v4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let open = || {
            let socket = Socket::from(UdpSocket::bind((any, 0))?);
            socket.set_nonblocking(true)?;
            socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
            Ok::<_, std::io::Error>((
                R::datagrams(socket.try_clone()?)?,
                Rc::new(UdpSocket::from(socket)),
            ))
        };
        let (watched, socket) = open()
            .inspect_err(|error| tracing::error!("this core cannot proxy queries: {error}"))
            .ok()?;
        self.spawn::<R>(Rc::clone(self).receive::<R>(Rc::clone(&socket), watched));
        Some(socket)
    }

    async fn receive<R: Reactor>(self: Rc<Self>, socket: Rc<UdpSocket>, watched: R::Datagrams) {
        let (mut bytes, mut out) = (vec![0; DATAGRAM], vec![0; DATAGRAM]);
        // The task that starts this one is still using the queue.
        R::take_turns().await;
        while !self.stopping.initialized() {
            let mut take_one = |_| match socket.recv(&mut bytes) {
                Ok(length) => {
                    self.take_reply(&bytes[..length], &mut out);
                    true
                }
                Err(error) => error.kind() != ErrorKind::WouldBlock,
            };
            if (0..A_TURN).all(&mut take_one) {
                R::take_turns().await;
            } else {
                R::readable(&watched).or(async { _ = self.stopping.wait().await }).await;
            }
        }
    }

    fn take_reply(&self, bytes: &[u8], out: &mut [u8]) {
        let (first, queue) = &mut *self.proxy.queue.borrow_mut();
        let index = |serial: u64| usize::try_from(serial.checked_sub(*first)?).ok();
        if let Some((Wrapper { kind: Kind::Reply, serial, .. }, reply)) =
            Wrapper::open(bytes, |serial| Some(queue.get(index(serial)?)?.key))
            && let Some(waiting) = index(serial).and_then(|it| queue.get_mut(it))
        {
            self.finish(waiting, reply, out);
        }
        while queue.pop_front_if(|it| it.way.is_none()).is_some() {
            *first += 1;
        }
    }

    /// With an empty `reply`, it answers by itself.
    fn finish(&self, waiting: &mut Waiting, reply: &[u8], out: &mut [u8]) {
        match waiting.way.take() {
            Some(Way::Connection(sender)) if !reply.is_empty() => drop(sender.send(reply.into())),
            Some(Way::Connection(_)) | None => {}
            Some(Way::Datagram(socket, sender)) => {
                let (message, source) = (&waiting.query[..waiting.length], waiting.source);
                let request =
                    Request { message, source, transport: Transport::Udp, now: self.board.now() };
                let own = reply
                    .is_empty()
                    .then(|| self.answer_after_all(&self.board.snapshot.load(), request, out));
                let is_sent =
                    sender.reply(socket.as_fd(), own.map_or(reply, |length| &out[..length]));
                self.counters().send_errors.add((!is_sent).into());
            }
        }
    }
}
