//! Serves one UDP socket.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::FutureExt;
use socket2::Socket;
use windrose_answer::{Request, Transport};

use crate::core::{Core, Ends, Later, Leaving, forward};
use crate::proxy::Way;
use crate::reactor::Reactor;
use crate::socket::Batch;

/// Batches in a row before the core's other tasks get a turn.
const BATCHES_A_TURN: usize = 4;

/// `watched` is the same socket, in the reactor's hands.
pub(crate) async fn serve<R: Reactor>(
    core: Rc<Core>,
    address: SocketAddr,
    socket: Socket,
    watched: R::Datagrams,
) {
    let (socket, mut batch) = (Arc::new(socket), Batch::new());
    loop {
        if (0..BATCHES_A_TURN).all(|_| serve_batch::<R>(&core, &address, &socket, &mut batch)) {
            if core.stopping.get() == Some(&Leaving::Relieved) {
                return;
            }
            R::take_turns().await;
        } else if core.stopping.initialized() {
            return;
        } else {
            let stopping = async { _ = core.stopping.wait().await };
            R::readable(&watched).or(stopping).await;
        }
    }
}

/// Returns false if nothing was waiting.
fn serve_batch<R: Reactor>(
    core: &Rc<Core>,
    server: &SocketAddr,
    socket: &Arc<Socket>,
    batch: &mut Batch,
) -> bool {
    let received = match batch.receive(socket.as_fd()) {
        Ok(received) => received,
        // Any other error belongs to one datagram, and more may be waiting behind it.
        Err(error) => return error.kind() != std::io::ErrorKind::WouldBlock,
    };
    let (snapshot, now) = (core.board.snapshot.load(), core.board.now());
    let refused = batch.reply(socket.as_fd(), received, |message, sender, out| {
        let request = Request { message, source: sender.source(), transport: Transport::Udp, now };
        if let Some(length) = core.answer_for_node(&snapshot, request, server, out) {
            return length;
        }
        let ends = Ends { client_port: sender.port(), server };
        match core.answer(&snapshot, request, ends, out, true) {
            Ok(length) => length,
            Err(Later::Owner(owner)) => {
                let is_sent = core.send_on::<R>(
                    &snapshot,
                    request,
                    owner,
                    Way::Datagram(Arc::clone(socket), *sender),
                );
                if is_sent { 0 } else { core.answer_after_all(&snapshot, request, out) }
            }
            Err(Later::Forwarder(begun)) => {
                let (socket, sender) = (Arc::clone(socket), *sender);
                forward(&snapshot, request, ends, &out[..begun], move |reply| {
                    _ = sender.reply(socket.as_fd(), reply)
                });
                0
            }
        }
    });
    core.counters().send_errors.add(refused);
    true
}
