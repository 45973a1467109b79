//! Serves one UDP socket.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::rc::Rc;

use futures_lite::FutureExt;
use socket2::Socket;
use windrose_answer::{Request, Transport};

use crate::core::{Core, Ends};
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
    let (socket, mut batch) = (Rc::new(socket), Batch::new());
    loop {
        if (0..BATCHES_A_TURN).all(|_| serve_batch::<R>(&core, &address, &socket, &mut batch)) {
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
    socket: &Rc<Socket>,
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
        core.answer(&snapshot, request, ends, out, true).unwrap_or_else(|owner| {
            match core.send_on::<R>(
                &snapshot,
                request,
                owner,
                Way::Datagram(Rc::clone(socket), *sender),
            ) {
                true => 0,
                false => core.answer_after_all(&snapshot, request, out),
            }
        })
    });
    core.counters().send_errors.add(refused);
    true
}
