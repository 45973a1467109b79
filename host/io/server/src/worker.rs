//! The state that one worker's tasks share, and the handling of one message.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{Semaphore, SetOnce};
use windrose_answer::{
    Action, Ingress, Outcome, Request, Responder, SharedState, Snapshot, SteeredBy, Transport,
    WorkerCounters,
};
use windrose_cache::PendingQuery;
use windrose_log::{Exchange, Tap};

use crate::connections::Connections;
use crate::proxy_queue::ProxyState;
use crate::reactor::Reactor;

/// The number of TCP connections that may answer queries between two runs of a UDP task. Without a
/// limit, enough pipelining clients would starve UDP.
const TCP_PERMITS: usize = 16;

/// How the workers stop.
#[derive(Clone, Copy, PartialEq)]
pub enum StopMode {
    /// The server is shutting down. Workers first answer the queries waiting in their sockets.
    Shutdown,
    /// Another process now serves the same sockets, and answers the queries waiting in them.
    Handoff,
}

/// The parts of a query's addresses that only the logs and the forwarder need.
#[derive(Clone, Copy)]
pub(crate) struct Addresses<'a> {
    pub(crate) client_port: u16,
    pub(crate) server: &'a SocketAddr,
}

/// The state of one worker thread.
pub(crate) struct Worker {
    index: usize,
    pub(crate) shared: Arc<SharedState>,
    /// The ingress of queries that arrive on this worker's sockets.
    pub(crate) ingress: Ingress,
    responder: RefCell<Responder>,
    tap: RefCell<Tap>,
    pub(crate) connections: Connections,
    pub(crate) proxy_state: ProxyState,
    pub(crate) tcp_permits: Semaphore,
    /// The number of UDP queries that wait for their services' first check results.
    pub(crate) deferred_queries: Cell<usize>,
    /// Set when the worker starts to stop.
    pub(crate) stop_mode: SetOnce<StopMode>,
    running_tasks: Cell<usize>,
}

impl Worker {
    pub(crate) fn new(
        index: usize,
        shared: Arc<SharedState>,
        ingress: Ingress,
        responder: Responder,
        tap: Tap,
        connections: Connections,
    ) -> Rc<Self> {
        Rc::new(Self {
            index,
            shared,
            ingress,
            responder: RefCell::new(responder),
            tap: RefCell::new(tap),
            connections,
            proxy_state: ProxyState::new(),
            tcp_permits: Semaphore::new(TCP_PERMITS),
            deferred_queries: Cell::new(0),
            stop_mode: SetOnce::new(),
            running_tasks: Cell::new(0),
        })
    }

    #[inline]
    pub(crate) fn counters(&self) -> &WorkerCounters {
        &self.shared.counters[self.index]
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stop_mode.initialized()
    }

    /// Returns whether another process has taken over the sockets.
    pub(crate) fn is_handing_off(&self) -> bool {
        self.stop_mode.get() == Some(&StopMode::Handoff)
    }

    pub(crate) async fn wait_for_stop(&self) {
        self.stop_mode.wait().await;
    }

    /// Spawns a task that the worker waits for when it stops.
    pub(crate) fn spawn<R: Reactor>(self: &Rc<Self>, task: impl Future<Output = ()> + 'static) {
        let guard = TaskGuard::new(Rc::clone(self));
        R::spawn(with_guard(guard, task));
    }

    pub(crate) fn has_running_tasks(&self) -> bool {
        self.running_tasks.get() > 0
    }

    /// Does the responder's periodic work.
    pub(crate) fn maintain_responder(&self) {
        self.responder.borrow_mut().maintain(windrose_dns::unix_time(), self.counters());
    }

    /// Responds to one message, counts it and logs it. The caller performs the returned action.
    #[inline]
    pub(crate) fn handle(
        &self,
        snapshot: &Snapshot,
        request: Request,
        addresses: Addresses,
        buffer: &mut [u8],
    ) -> Action {
        let Some(action) = self.respond(snapshot, request, buffer) else {
            return Action::Drop(Outcome::Ignored);
        };
        if matches!(action, Action::Defer { .. }) {
            return action;
        }
        self.counters().outcomes[action.outcome() as usize].add(1);

        // The forwarder logs its queries when it replies.
        if !matches!(action, Action::Forward { .. }) && self.tap.borrow_mut().should_sample() {
            self.log(snapshot, request, addresses, &action, buffer);
        }
        action
    }

    /// Answers a query that cannot be deferred, and returns the length of the reply, or 0 if there
    /// is none.
    #[cold]
    #[inline(never)]
    pub(crate) fn answer_now(
        &self,
        snapshot: &Snapshot,
        request: Request,
        addresses: Addresses,
        buffer: &mut [u8],
    ) -> usize {
        let request = Request { ingress: Ingress::Internal, ..request };
        self.handle(snapshot, request, addresses, buffer).reply_len()
    }

    /// Answers a query that was already counted as proxied, and returns the length of the reply,
    /// or 0 if there is none.
    pub(crate) fn answer_after_proxy_failure(
        &self,
        snapshot: &Snapshot,
        request: Request,
        buffer: &mut [u8],
    ) -> usize {
        self.counters().proxy_fallbacks.add(1);
        let request = Request { ingress: Ingress::Internal, ..request };
        self.respond(snapshot, request, buffer).map_or(0, |action| action.reply_len())
    }

    /// Calls the responder. Returns `None` if it panics: a packet that triggers a bug must cost one
    /// reply, not the server.
    #[inline]
    fn respond(&self, snapshot: &Snapshot, request: Request, buffer: &mut [u8]) -> Option<Action> {
        let mut responder = self.responder.borrow_mut();
        let result =
            catch_unwind(AssertUnwindSafe(|| responder.respond(snapshot, request, buffer)));
        result.inspect_err(|_| self.counters().panics.add(1)).ok()
    }

    #[cold]
    fn log(
        &self,
        snapshot: &Snapshot,
        request: Request,
        addresses: Addresses,
        action: &Action,
        buffer: &[u8],
    ) {
        let exchange = Exchange {
            client: (request.source, addresses.client_port).into(),
            server: *addresses.server,
            is_tcp: request.transport == Transport::Tcp,
            query: request.message,
            reply: &buffer[..action.reply_len()],
            outcome: action.outcome().label(),
            service: &[],
            reason: "",
            policy: "",
        };

        let mut tap = self.tap.borrow_mut();
        if let Action::Reply { steered_by: Some(SteeredBy { service_index, reason }), .. } = *action
            && let Some(service) = snapshot.services.get(service_index as usize)
        {
            service.with_policy_name(reason, |policy| {
                let service = &service.config.name;
                tap.record(&Exchange { service, reason: reason.label(), policy, ..exchange });
            });
        } else {
            tap.record(&exchange);
        }
    }
}

/// Passes a query to the forwarder. `send_reply` is either called on the forwarder's thread or
/// dropped.
pub(crate) fn forward(
    snapshot: &Snapshot,
    request: Request,
    addresses: Addresses,
    partial_reply: &[u8],
    send_reply: impl FnOnce(&[u8]) + Send + 'static,
) {
    if let Some(forwarder) = &snapshot.forwarder {
        (forwarder.forward)(PendingQuery {
            query: request.message.into(),
            client: (request.source, addresses.client_port).into(),
            server: *addresses.server,
            is_tcp: request.transport == Transport::Tcp,
            partial_reply: partial_reply.into(),
            send: Box::new(send_reply),
        });
    }
}

/// Keeps `guard` alive until the task completes, panics or is dropped.
pub(crate) async fn with_guard<T>(_guard: T, task: impl Future<Output = ()>) {
    task.await;
}

/// Counts a task as running until it is dropped.
struct TaskGuard(Rc<Worker>);

impl TaskGuard {
    fn new(worker: Rc<Worker>) -> Self {
        worker.running_tasks.update(|count| count + 1);
        Self(worker)
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        self.0.running_tasks.update(|count| count - 1);
    }
}
