//! What one core's tasks share, and the loop that starts and ends them.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{Semaphore, SetOnce};
use windrose_answer::{
    Board, Counters, Outcome, Owner, Proxying, Request, Responder, Snapshot, Transport,
};
use windrose_cache::Pending;
use windrose_log::{Exchange, Tap};

use crate::connections::Connections;
use crate::proxy::Proxy;
use crate::reactor::Reactor;
use crate::socket::Listener;
use crate::{tcp, udp};

/// How often a core looks at its time-outs and at the order to stop.
const TICK: Duration = Duration::from_millis(100);
/// How long a stopping core goes on for clients that keep it busy.
const GRACE_MS: u64 = 2_000;
/// Connections that may answer between two turns of UDP. Without a bound, enough pipelining
/// clients would leave UDP next to nothing.
const TCP_TURNS: usize = 16;

/// Why the cores stop.
#[derive(Clone, Copy, PartialEq)]
pub enum Leaving {
    /// They answer what is waiting in the sockets first.
    ForGood,
    /// Another process serves the same sockets, and what is waiting is left to it.
    Relieved,
}

/// Who is to answer a query that this core does not.
pub(crate) enum Later {
    Owner(Owner),
    /// With the length of the reply that has been begun.
    Forwarder(usize),
}

/// What only the logs need to know of a query.
#[derive(Clone, Copy)]
pub(crate) struct Ends<'a> {
    pub(crate) client_port: u16,
    pub(crate) server: &'a SocketAddr,
}

pub(crate) struct Core {
    index: usize,
    pub(crate) board: Arc<Board>,
    responder: RefCell<Responder>,
    tap: RefCell<Tap>,
    pub(crate) connections: Connections,
    pub(crate) proxy: Proxy,
    pub(crate) tcp_turns: Semaphore,
    pub(crate) stopping: SetOnce<Leaving>,
    tasks: Cell<usize>,
}

impl Core {
    pub(crate) fn new(
        index: usize,
        board: Arc<Board>,
        (responder, tap): (Responder, Tap),
        connections: Connections,
    ) -> Rc<Self> {
        let (responder, stopping) = (RefCell::new(responder), SetOnce::new());
        let (tcp_turns, tasks) = (Semaphore::new(TCP_TURNS), Cell::new(0));
        Rc::new(Self {
            index,
            board,
            responder,
            tap: RefCell::new(tap),
            connections,
            proxy: Proxy::new(),
            tcp_turns,
            stopping,
            tasks,
        })
    }

    /// Serves until `stop` is set and the queries in flight are answered.
    pub(crate) async fn serve<R: Reactor>(
        self: Rc<Self>,
        listeners: Vec<Listener>,
        stop: &OnceLock<Leaving>,
    ) -> io::Result<()> {
        let (scratch, sockets) = (tcp::scratch(), 2 * listeners.len());
        // Each socket's task holds this for as long as it runs.
        let served = Rc::new(());
        for Listener { address, udp, tcp } in listeners {
            let watched = R::datagrams(udp.try_clone()?)?;
            let udp = udp::serve::<R>(Rc::clone(&self), address, udp, watched);
            let tcp =
                tcp::listen::<R>(Rc::clone(&self), address, R::listener(tcp)?, Rc::clone(&scratch));
            self.spawn::<R>(holding(Rc::clone(&served), udp));
            self.spawn::<R>(holding(Rc::clone(&served), tcp));
        }
        self.spawn::<R>(Rc::clone(&self).watch_deadlines::<R>());
        let leaving = loop {
            if let Some(&leaving) = stop.get() {
                break leaving;
            }
            R::sleep(TICK).await;
            self.connections.close_idle(self.board.now(), false);
            self.tend_responder();
            if Rc::strong_count(&served) <= sockets {
                return Err(io::Error::other("a socket is no longer served"));
            }
        };

        let _ = self.stopping.set(leaving);
        let deadline = self.board.now() + GRACE_MS;
        while self.tasks.get() > 0 && self.board.now() < deadline {
            R::sleep(TICK / 10).await;
            self.connections.close_idle(self.board.now(), true);
        }
        Ok(())
    }

    fn tend_responder(&self) {
        let mut responder = self.responder.borrow_mut();
        responder.steerer.sweep();
        responder.unix_time = windrose_dns::unix_time();
        self.counters().signatures.add(std::mem::take(&mut responder.signer.made));
        self.counters().unsigned_replies.add(std::mem::take(&mut responder.signer.refused));
    }

    pub(crate) fn spawn<R: Reactor>(self: &Rc<Self>, task: impl Future<Output = ()> + 'static) {
        let running = Running(Rc::clone(self));
        self.tasks.set(self.tasks.get() + 1);
        R::spawn(holding(running, task));
    }

    #[inline]
    pub(crate) fn counters(&self) -> &Counters {
        &self.board.counters[self.index]
    }

    /// Answers, counts and logs one message. Returns the reply's length, or 0 if there is none; or if it
    /// `may_proxy`, who is to answer instead.
    #[inline]
    pub(crate) fn answer(
        &self,
        snapshot: &Snapshot,
        request: Request,
        ends: Ends,
        out: &mut [u8],
        may_proxy: bool,
    ) -> Result<usize, Later> {
        let proxying = if may_proxy { Proxying::Allowed } else { Proxying::Barred };
        let Some((outcome, length)) = self.respond(snapshot, request, out, proxying) else {
            return Ok(0);
        };
        self.counters().outcomes[outcome as usize].add(1);
        if outcome == Outcome::Forwarded {
            return Err(Later::Forwarder(length));
        }
        if self.tap.borrow_mut().draws() {
            self.log(snapshot, request, ends, outcome, &out[..length]);
        }
        match self.responder.borrow().proxying {
            Proxying::To(owner) => Err(Later::Owner(owner)),
            Proxying::Allowed | Proxying::Barred => Ok(length),
        }
    }

    #[cold]
    fn log(
        &self,
        snapshot: &Snapshot,
        request: Request,
        ends: Ends,
        outcome: Outcome,
        reply: &[u8],
    ) {
        let exchange = Exchange {
            client: (request.source, ends.client_port).into(),
            server: *ends.server,
            is_tcp: request.transport == Transport::Tcp,
            query: request.message,
            reply,
            outcome: outcome.label(),
            service: &[],
            reason: "",
            policy: "",
        };
        let (steered, mut tap) = (self.responder.borrow().steered, self.tap.borrow_mut());
        match steered.and_then(|(at, reason)| Some((snapshot.services.get(at as usize)?, reason))) {
            None => tap.record(&exchange),
            Some((service, reason)) => service.with_policy_name(reason, |policy| {
                let (service, reason) = (&service.config.name, reason.label());
                tap.record(&Exchange { service, reason, policy, ..exchange });
            }),
        }
    }

    /// For a query that has been counted as proxied.
    pub(crate) fn answer_after_all(
        &self,
        snapshot: &Snapshot,
        request: Request,
        out: &mut [u8],
    ) -> usize {
        self.counters().proxy_fallbacks.add(1);
        self.respond(snapshot, request, out, Proxying::Barred).map_or(0, |(_, length)| length)
    }

    #[inline]
    fn respond(
        &self,
        snapshot: &Snapshot,
        request: Request,
        out: &mut [u8],
        proxying: Proxying,
    ) -> Option<(Outcome, usize)> {
        let mut responder = self.responder.borrow_mut();
        responder.proxying = proxying;
        // Should a packet ever find a bug, it must cost one reply and not the server.
        let responded =
            catch_unwind(AssertUnwindSafe(|| responder.respond(snapshot, request, out)));
        responded.inspect_err(|_| self.counters().panics.add(1)).ok()
    }
}

/// `send` is called on the forwarder's thread, or dropped.
pub(crate) fn forward(
    snapshot: &Snapshot,
    request: Request,
    ends: Ends,
    begun: &[u8],
    send: impl FnOnce(&[u8]) + Send + 'static,
) {
    if let Some(front) = &snapshot.forward {
        (front.hand_over)(Pending {
            query: request.message.into(),
            client: (request.source, ends.client_port).into(),
            server: *ends.server,
            is_tcp: request.transport == Transport::Tcp,
            begun: begun.into(),
            send: Box::new(send),
        });
    }
}

async fn holding<T>(_held: T, task: impl Future<Output = ()>) {
    task.await;
}

/// Counts a task until it ends, in whatever way.
struct Running(Rc<Core>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.tasks.set(self.0.tasks.get() - 1);
    }
}
