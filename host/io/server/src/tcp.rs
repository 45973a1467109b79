//! Serves DNS over TCP (RFC 7766).

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_lite::FutureExt;
use tokio::sync::oneshot;
use windrose_answer::{Action, Request, Transport};
use windrose_dns::MAX_MESSAGE;

use crate::connections::Connection;
use crate::proxy_queue::ReplyPath;
use crate::reactor::Reactor;
use crate::worker::{Addresses, StopMode, Worker, forward};

const READ_BYTES: usize = 4096;
/// Once this many bytes of replies are buffered, no more queries are answered until they are
/// written. This limits the memory that a client can hold by not reading.
const WRITE_THRESHOLD: usize = 16 << 10;
/// The most queries of one connection that may be waiting for the forwarder.
const MAX_FORWARDED: usize = 32;
/// The pause after `accept` finds no connection, or runs out of file descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(10);
/// How long the last `accept` may continue during a handoff. Cancelling it may lose a connection
/// that it has just accepted. If clients connect often enough for that to matter, it completes
/// within this time.
const HANDOFF_ACCEPT_GRACE: Duration = Duration::from_millis(100);

/// A buffer for the largest reply, which all of a worker's connections share.
pub(crate) type ReplyBuffer = Rc<RefCell<Vec<u8>>>;

/// Receives a reply from the forwarder or from a partition's owner.
type ReplyReceiver = oneshot::Receiver<Vec<u8>>;

pub(crate) fn new_reply_buffer() -> ReplyBuffer {
    Rc::new(RefCell::new(vec![0; MAX_MESSAGE]))
}

/// Accepts connections until the worker stops.
pub(crate) async fn listen<R: Reactor>(
    worker: Rc<Worker>,
    address: SocketAddr,
    listener: R::TcpListener,
    reply_buffer: ReplyBuffer,
) {
    while !worker.is_handing_off() {
        let accept = async { Some(R::accept(&listener).await) };
        let stop = async {
            if *worker.stop_mode.wait().await == StopMode::Handoff {
                R::sleep(HANDOFF_ACCEPT_GRACE).await;
            }
            None
        };
        // `accept` is polled first, so waiting connections are served before a stop.
        let Some(accepted) = accept.or(stop).await else { return };

        match accepted {
            Ok((stream, peer)) => {
                if worker.connections.is_full() {
                    evict_idlest(&worker);
                }
                worker.counters().tcp_accepted.add(1);

                let session = Session {
                    worker: Rc::clone(&worker),
                    connection: worker.connections.add(worker.shared.now_ms()),
                    peer,
                    address,
                    reply_buffer: Rc::clone(&reply_buffer),
                    input: Vec::new(),
                    output: Vec::new(),
                    proxied: None,
                    forwarded: Vec::new(),
                    deferred_by: None,
                };
                worker.spawn::<R>(session.run::<R>(stream));
                R::yield_now().await;
            }
            Err(error) if is_out_of_resources(&error) => {
                evict_idlest(&worker);
                R::sleep(ACCEPT_BACKOFF).await;
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                R::sleep(ACCEPT_BACKOFF).await
            }
            Err(_) => R::yield_now().await,
        }
    }
}

fn is_out_of_resources(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
}

fn evict_idlest(worker: &Worker) {
    if worker.connections.evict_idlest() {
        worker.counters().tcp_evicted.add(1);
    }
}

/// The state of one connection's task.
struct Session {
    worker: Rc<Worker>,
    connection: Rc<Connection>,
    peer: SocketAddr,
    address: SocketAddr,
    reply_buffer: ReplyBuffer,
    /// Bytes that are received but not yet answered. It grows with the bytes that arrive, never
    /// with the length that a client announces.
    input: Vec<u8>,
    /// Framed replies that are not yet written.
    output: Vec<u8>,
    /// A query that was proxied to another node, and the channel for its reply.
    proxied: Option<(Vec<u8>, ReplyReceiver)>,
    /// The channels for the forwarder's replies, which may arrive in any order.
    forwarded: Vec<ReplyReceiver>,
    /// The index of the service that the first query in `input` waits for.
    deferred_by: Option<u32>,
}

impl Session {
    async fn run<R: Reactor>(mut self, mut stream: R::TcpStream) {
        let connection = Rc::clone(&self.connection);
        let closed = async { _ = connection.closed.wait().await };
        // An I/O error ends only this connection, and is not worth reporting.
        let serve = async { _ = self.serve::<R>(&mut stream).await };
        serve.or(closed).await;

        self.worker.connections.close(&connection);
        self.worker.counters().tcp_closed.add(1);
    }

    /// Serves queries until the client has closed its side and all replies are written.
    async fn serve<R: Reactor>(&mut self, stream: &mut R::TcpStream) -> io::Result<()> {
        let worker = Rc::clone(&self.worker);
        let mut at_eof = false;

        while !(at_eof && self.forwarded.is_empty()) {
            self.connection.is_busy.set(!self.input.is_empty() || !self.forwarded.is_empty());
            let may_read = !at_eof && self.forwarded.len() < MAX_FORWARDED;
            at_eof |= self.wait_for_input::<R>(stream, may_read).await? == Some(0);
            self.connection.is_busy.set(true);

            loop {
                let permit = worker.tcp_permits.acquire().await;
                let may_have_more = self.answer_buffered_queries::<R>();
                R::yield_now().await;
                drop(permit);

                self.wait_for_proxied_reply().await;
                R::write_all(stream, &self.output).await?;
                self.output.clear();
                if let Some(service_index) = self.deferred_by.take() {
                    worker.wait_for_service::<R>(service_index).await;
                    self.connection.last_active_ms.set(worker.shared.now_ms());
                }
                if !may_have_more {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Waits for a reply from the forwarder or, if `may_read`, for bytes from the client. Returns
    /// the number of bytes read, or `None` if the forwarder came first.
    async fn wait_for_input<R: Reactor>(
        &mut self,
        stream: &mut R::TcpStream,
        may_read: bool,
    ) -> io::Result<Option<usize>> {
        let filled = self.input.len();
        self.input.resize(filled + READ_BYTES, 0);

        let read = async {
            if may_read {
                R::read(stream, &mut self.input[filled..]).await.map(Some)
            } else {
                pending().await
            }
        };
        let forwarder_reply = async {
            if let Some(reply) = next_reply(&mut self.forwarded).await {
                append_framed(&mut self.output, &reply);
            }
            self.connection.last_active_ms.set(self.worker.shared.now_ms());
            Ok(None)
        };
        let bytes_read = forwarder_reply.or(read).await?;

        self.input.truncate(filled + bytes_read.unwrap_or(0));
        Ok(bytes_read)
    }

    /// Waits for the reply to the proxied query, if there is one. If proxying fails, answers the
    /// query locally.
    async fn wait_for_proxied_reply(&mut self) {
        let Some((query, receiver)) = self.proxied.take() else { return };
        let owner_reply = receiver.await;
        let now = self.worker.shared.now_ms();
        self.connection.last_active_ms.set(now);

        if let Ok(reply) = owner_reply {
            append_framed(&mut self.output, &reply);
        } else {
            let snapshot = self.worker.shared.snapshot.load();
            let request = self.request(&query, now);
            let mut buffer = self.reply_buffer.borrow_mut();
            let length = self.worker.answer_after_proxy_failure(&snapshot, request, &mut buffer);
            append_framed(&mut self.output, &buffer[..length]);
        }
    }

    /// Handles the complete queries in `input`. Returns `true` if it stopped early, because
    /// `output` is full or a query was proxied or deferred.
    fn answer_buffered_queries<R: Reactor>(&mut self) -> bool {
        let snapshot = self.worker.shared.snapshot.load();
        let now = self.worker.shared.now_ms();
        let addresses = Addresses { client_port: self.peer.port(), server: &self.address };
        let mut buffer = self.reply_buffer.borrow_mut();

        let mut unread = &self.input[..];
        while self.output.len() < WRITE_THRESHOLD
            && self.forwarded.len() < MAX_FORWARDED
            && let Some((message, rest)) = split_framed(unread)
        {
            let request = self.request(message, now);
            let action = self.worker.handle(&snapshot, request, addresses, &mut buffer);
            if !matches!(action, Action::Defer { .. }) {
                unread = rest;
                self.worker.counters().tcp_queries.add(1);
            }

            match action {
                Action::Reply { length, .. } => {
                    self.connection.last_active_ms.set(now);
                    append_framed(&mut self.output, &buffer[..length]);
                }
                Action::Drop(_) => {}
                Action::Forward { partial_length } => {
                    let (sender, receiver) = oneshot::channel();
                    forward(&snapshot, request, addresses, &buffer[..partial_length], |reply| {
                        drop(sender.send(reply.into()));
                    });
                    self.forwarded.push(receiver);
                }
                Action::Proxy(owner) => {
                    // If this fails, it drops the sender, and the query is then answered locally.
                    let (sender, receiver) = oneshot::channel();
                    self.worker.proxy::<R>(&snapshot, request, owner, ReplyPath::Tcp(sender));
                    self.proxied = Some((message.into(), receiver));
                    break;
                }
                Action::Defer { service_index } => {
                    self.deferred_by = Some(service_index);
                    break;
                }
            }
        }

        let consumed = self.input.len() - unread.len();
        self.input.drain(..consumed);
        self.output.len() >= WRITE_THRESHOLD || self.proxied.is_some() || self.deferred_by.is_some()
    }

    fn request<'a>(&self, message: &'a [u8], now: u64) -> Request<'a> {
        let ingress = self.worker.ingress;
        Request { message, source: self.peer.ip(), transport: Transport::Tcp, ingress, now_ms: now }
    }
}

/// Waits for any of `receivers` and removes it. Returns `None` if its query was dropped.
async fn next_reply(receivers: &mut Vec<ReplyReceiver>) -> Option<Vec<u8>> {
    poll_fn(|context| {
        for index in 0..receivers.len() {
            if let Poll::Ready(reply) = receivers[index].poll(context) {
                receivers.swap_remove(index);
                return Poll::Ready(reply.ok());
            }
        }
        Poll::Pending
    })
    .await
}

/// Splits a complete length-prefixed message off the front of `bytes`.
fn split_framed(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(length).into())
}

/// Appends a message with its length prefix.
fn append_framed(output: &mut Vec<u8>, message: &[u8]) {
    output.extend((message.len() as u16).to_be_bytes());
    output.extend_from_slice(message);
}
