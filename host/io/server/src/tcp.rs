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
use windrose_answer::{Request, Transport};

use crate::connections::Connection;
use crate::core::{Core, Ends, Later, Leaving, forward};
use crate::proxy::Way;
use crate::reactor::Reactor;

const READ_BYTES: usize = 4096;
/// Replies are written once they reach this size, and nothing more is answered until the client
/// has taken them. That bounds what a client which does not read can make us hold.
const WRITE_BYTES: usize = 16 << 10;
/// Queries of one connection that may be with the forwarder.
const FORWARDED: usize = 32;
/// After running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);
/// Calling off an accept may lose the connection that it has just taken. So where clients come often enough
/// for that to matter, the last one is seen through.
const LAST_ACCEPT: Duration = Duration::from_millis(100);

/// Room for the largest reply, which a core's connections use in turn.
pub(crate) type Scratch = Rc<RefCell<Vec<u8>>>;

pub(crate) fn scratch() -> Scratch {
    Rc::new(RefCell::new(vec![0; u16::MAX.into()]))
}

pub(crate) async fn listen<R: Reactor>(
    core: Rc<Core>,
    address: SocketAddr,
    listener: R::Listener,
    scratch: Scratch,
) {
    loop {
        if core.stopping.get() == Some(&Leaving::Relieved) {
            return;
        }
        // Accepting comes first, so connections that are already waiting are served before a stop.
        let stopping = async {
            if *core.stopping.wait().await == Leaving::Relieved {
                R::sleep(LAST_ACCEPT).await;
            }
            None
        };
        let Some(accepted) = async { Some(R::accept(&listener).await) }.or(stopping).await else {
            return;
        };
        let starved = accepted.as_ref().is_err_and(|error| {
            matches!(
                error.raw_os_error(),
                Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM)
            )
        });
        if (starved || accepted.is_ok() && core.connections.is_full())
            && core.connections.close_idlest()
        {
            core.counters().tcp_evicted.add(1);
        }
        let is_spurious = accepted.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::WouldBlock);
        if let Ok((stream, peer)) = accepted {
            core.counters().tcp_accepted.add(1);
            let connection = core.connections.add(core.board.now());
            let (input, output, proxied, forwarded) = Default::default();
            let (scratch, shared) = (Rc::clone(&scratch), Rc::clone(&core));
            let session = Session {
                core: shared,
                connection,
                peer,
                address,
                scratch,
                input,
                output,
                proxied,
                forwarded,
            };
            core.spawn::<R>(session.run::<R>(stream));
        }
        if starved || is_spurious { R::sleep(ACCEPT_PAUSE).await } else { R::take_turns().await }
    }
}

struct Session {
    core: Rc<Core>,
    connection: Rc<Connection>,
    peer: SocketAddr,
    address: SocketAddr,
    scratch: Scratch,
    /// What has arrived and is not answered yet. It grows with the bytes that arrive, never
    /// with the length that a client announces.
    input: Vec<u8>,
    output: Vec<u8>,
    /// A query that is with another node, and the way that its reply will come.
    proxied: Option<(Vec<u8>, oneshot::Receiver<Vec<u8>>)>,
    /// The ways that the forwarder's replies will come, in any order.
    forwarded: Vec<oneshot::Receiver<Vec<u8>>>,
}

impl Session {
    async fn run<R: Reactor>(mut self, mut stream: R::Stream) {
        let connection = Rc::clone(&self.connection);
        let closed = async { _ = connection.closed.wait().await };
        // An error ends this connection and concerns no one else.
        async { _ = self.converse::<R>(&mut stream).await }.or(closed).await;
        self.core.connections.close(&connection);
        self.core.counters().tcp_closed.add(1);
    }

    async fn converse<R: Reactor>(&mut self, stream: &mut R::Stream) -> io::Result<()> {
        let core = Rc::clone(&self.core);
        let mut has_ended = false;
        while !(has_ended && self.forwarded.is_empty()) {
            let filled = self.input.len();
            self.connection.busy.set(filled > 0 || !self.forwarded.is_empty());
            self.input.resize(filled + READ_BYTES, 0);
            let may_read = !has_ended && self.forwarded.len() < FORWARDED;
            let read = async {
                if may_read {
                    R::read(stream, &mut self.input[filled..]).await.map(Some)
                } else {
                    pending().await
                }
            };
            let reply = async {
                let reply = next_reply(&mut self.forwarded).await;
                reply.iter().for_each(|it| frame(&mut self.output, it));
                self.connection.active_at.set(core.board.now());
                Ok(None)
            };
            let read = reply.or(read).await?;
            has_ended |= read == Some(0);
            self.input.truncate(filled + read.unwrap_or(0));
            self.connection.busy.set(true);
            loop {
                let turn = core.tcp_turns.acquire().await;
                let more = self.answer_whole_queries::<R>();
                R::take_turns().await;
                drop(turn);
                self.await_owner().await;
                R::write_all(stream, &self.output).await?;
                self.output.clear();
                if !more {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn await_owner(&mut self) {
        let Some((query, reply)) = self.proxied.take() else { return };
        let (reply, now) = (reply.await, self.core.board.now());
        let request =
            Request { message: &query, source: self.peer.ip(), transport: Transport::Tcp, now };
        let reply = reply.unwrap_or_else(|_| {
            let mut scratch = self.scratch.borrow_mut();
            let length =
                self.core.answer_after_all(&self.core.board.snapshot.load(), request, &mut scratch);
            scratch[..length].into()
        });
        self.connection.active_at.set(now);
        frame(&mut self.output, &reply);
    }

    /// Returns whether it stopped for want of room or to wait for another node, with queries perhaps left.
    fn answer_whole_queries<R: Reactor>(&mut self) -> bool {
        let (snapshot, now) = (self.core.board.snapshot.load(), self.core.board.now());
        let mut scratch = self.scratch.borrow_mut();
        let mut rest = &self.input[..];
        while self.output.len() < WRITE_BYTES
            && self.forwarded.len() < FORWARDED
            && let Some((&length, body)) = rest.split_first_chunk()
            && let Some((message, after)) = body.split_at_checked(u16::from_be_bytes(length).into())
        {
            rest = after;
            self.core.counters().tcp_queries.add(1);
            let request =
                Request { message, source: self.peer.ip(), transport: Transport::Tcp, now };
            let ends = Ends { client_port: self.peer.port(), server: &self.address };
            match self.core.answer(&snapshot, request, ends, &mut scratch, true) {
                Ok(0) => {}
                Ok(length) => {
                    self.connection.active_at.set(now);
                    frame(&mut self.output, &scratch[..length]);
                }
                Err(Later::Forwarder(begun)) => {
                    let (sender, reply) = oneshot::channel();
                    forward(&snapshot, request, ends, &scratch[..begun], |it| {
                        drop(sender.send(it.into()))
                    });
                    self.forwarded.push(reply);
                }
                Err(Later::Owner(owner)) => {
                    let (sender, reply) = oneshot::channel();
                    self.core.send_on::<R>(&snapshot, request, owner, Way::Connection(sender));
                    self.proxied = Some((message.into(), reply));
                    break;
                }
            }
        }
        let used = self.input.len() - rest.len();
        self.input.drain(..used);
        self.output.len() >= WRITE_BYTES || self.proxied.is_some()
    }
}

/// None for a query that was dropped.
async fn next_reply(awaited: &mut Vec<oneshot::Receiver<Vec<u8>>>) -> Option<Vec<u8>> {
    poll_fn(|context| {
        for index in 0..awaited.len() {
            if let Poll::Ready(reply) = awaited[index].poll(context) {
                awaited.swap_remove(index);
                return Poll::Ready(reply.ok());
            }
        }
        Poll::Pending
    })
    .await
}

fn frame(output: &mut Vec<u8>, reply: &[u8]) {
    output.extend((reply.len() as u16).to_be_bytes());
    output.extend_from_slice(reply);
}
