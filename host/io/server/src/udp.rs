//! Serves DNS over UDP on one address.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::rc::Rc;

use futures_lite::FutureExt;
use windrose_answer::{Action, Request, Snapshot, Transport};

use crate::datagram::{Datagram, DatagramIo};
use crate::proxy_queue::ReplyPath;
use crate::reactor::Reactor;
use crate::worker::{Addresses, Worker, forward};

/// The number of batches served before yielding to the worker's other tasks.
const BATCHES_PER_YIELD: usize = 4;

/// Serves queries from `io` until the worker stops.
pub(crate) async fn serve<R: Reactor>(
    worker: Rc<Worker>,
    address: SocketAddr,
    mut io: impl DatagramIo,
) {
    loop {
        let is_busy = (0..BATCHES_PER_YIELD).all(|_| serve_batch::<R>(&worker, &address, &mut io));
        if is_busy {
            if worker.is_handing_off() {
                return;
            }
            R::yield_now().await;
        } else if worker.is_stopping() {
            return;
        } else {
            io.readable().or(worker.wait_for_stop()).await;
        }
    }
}

/// Serves one batch. Returns `false` if no datagram was waiting.
fn serve_batch<R: Reactor>(
    worker: &Rc<Worker>,
    address: &SocketAddr,
    io: &mut impl DatagramIo,
) -> bool {
    if let Err(error) = io.receive_batch() {
        // Any other error concerns one datagram, and more may be waiting behind it.
        return error.kind() != ErrorKind::WouldBlock;
    }

    let snapshot = worker.shared.snapshot.load();
    let now = worker.shared.now_ms();
    let send_errors = io.reply_to_batch(|datagram, buffer| {
        serve_datagram::<R>(worker, &snapshot, address, now, &datagram, buffer)
    });
    worker.counters().send_errors.add(send_errors);
    true
}

/// Handles one datagram, and returns the length of the reply in `buffer`, or 0 if there is none.
#[inline(always)]
pub(crate) fn serve_datagram<R: Reactor>(
    worker: &Rc<Worker>,
    snapshot: &Snapshot,
    address: &SocketAddr,
    now: u64,
    datagram: &impl Datagram,
    buffer: &mut [u8],
) -> usize {
    let request = Request {
        message: datagram.payload(),
        source: datagram.source_ip(),
        transport: Transport::Udp,
        ingress: worker.ingress,
        now_ms: now,
    };
    if let Some(length) = worker.answer_proxied(snapshot, request, address, buffer) {
        return length;
    }

    let addresses = Addresses { client_port: datagram.source_port(), server: address };
    match worker.handle(snapshot, request, addresses, buffer) {
        Action::Reply { length, .. } => length,
        Action::Drop(_) => 0,
        Action::Proxy(owner) => {
            let reply_path = ReplyPath::Udp(datagram.reply_path());
            if worker.proxy::<R>(snapshot, request, owner, reply_path) {
                0
            } else {
                worker.answer_after_proxy_failure(snapshot, request, buffer)
            }
        }
        Action::Forward { partial_length } => {
            let reply_path = datagram.reply_path();
            forward(snapshot, request, addresses, &buffer[..partial_length], move |reply| {
                reply_path.send(reply);
            });
            0
        }
        Action::Defer { service_index } => {
            if worker.defer::<R>(service_index, *address, datagram) {
                0
            } else {
                worker.answer_now(snapshot, request, addresses, buffer)
            }
        }
    }
}
