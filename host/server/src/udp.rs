//! Serves one UDP socket.

use std::os::fd::AsFd;
use std::rc::Rc;

use futures_lite::FutureExt;
use socket2::Socket;
use windrose_answer::{Request, Transport};

use crate::core::Core;
use crate::reactor::Reactor;
use crate::socket::Batch;

/// Batches in a row before the core's other tasks get a turn.
const BATCHES_A_TURN: usize = 4;

/// `watched` is the same socket, in the reactor's hands.
pub(crate) async fn serve<R: Reactor>(core: Rc<Core>, socket: Socket, watched: R::Datagrams) {
    let mut batch = Batch::new();
    loop {
        if (0..BATCHES_A_TURN).all(|_| serve_batch(&core, &socket, &mut batch)) {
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
fn serve_batch(core: &Core, socket: &Socket, batch: &mut Batch) -> bool {
    let received = match batch.receive(socket.as_fd()) {
        Ok(received) => received,
        // Any other error belongs to one datagram, and more may be waiting behind it.
        Err(error) => return error.kind() != std::io::ErrorKind::WouldBlock,
    };
    let (snapshot, now) = (core.board.snapshot.load(), core.board.now());
    let refused = batch.reply(socket.as_fd(), received, |message, source, out| {
        core.answer(&snapshot, Request { message, source, transport: Transport::Udp, now }, out)
    });
    core.counters().send_errors.add(refused);
    true
}
