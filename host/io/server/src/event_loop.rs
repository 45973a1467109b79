//! A worker's main task, which starts the other tasks, supervises them and stops them.

use std::io;
use std::rc::Rc;
use std::sync::OnceLock;
use std::time::Duration;

use crate::datagram::SocketIo;
use crate::reactor::Reactor;
use crate::socket::Listener;
use crate::worker::{StopMode, Worker, with_guard};
use crate::{tcp, udp};

/// How often a worker checks its timeouts and the stop signal.
const TICK: Duration = Duration::from_millis(100);
/// How long a stopping worker continues to serve clients that keep it busy.
const GRACE_PERIOD_MS: u64 = 2_000;

/// Serves until `stop` is set and the queries in flight are answered.
pub(crate) async fn run<R: Reactor>(
    worker: Rc<Worker>,
    listeners: Vec<Listener>,
    stop: &OnceLock<StopMode>,
) -> io::Result<()> {
    // Each socket's task holds a clone of this, so its reference count shows when one has ended.
    let liveness = Rc::new(());
    let socket_tasks = 2 * listeners.len();

    let reply_buffer = tcp::new_reply_buffer();
    for Listener { address, udp, tcp } in listeners {
        let udp_task = udp::serve::<R>(Rc::clone(&worker), address, SocketIo::<R>::new(udp)?);
        let listener = R::register_listener(tcp)?;
        let tcp_task =
            tcp::listen::<R>(Rc::clone(&worker), address, listener, Rc::clone(&reply_buffer));

        worker.spawn::<R>(with_guard(Rc::clone(&liveness), udp_task));
        worker.spawn::<R>(with_guard(Rc::clone(&liveness), tcp_task));
    }
    worker.spawn::<R>(Rc::clone(&worker).expire_proxied_queries::<R>());

    let stop_mode = loop {
        if let Some(&stop_mode) = stop.get() {
            break stop_mode;
        }

        R::sleep(TICK).await;
        worker.connections.close_idle(worker.shared.now_ms(), false);
        worker.maintain_responder();
        if Rc::strong_count(&liveness) <= socket_tasks {
            return Err(io::Error::other("the task for a listening socket ended"));
        }
    };

    let _ = worker.stop_mode.set(stop_mode);
    let deadline = worker.shared.now_ms() + GRACE_PERIOD_MS;
    while worker.has_running_tasks() && worker.shared.now_ms() < deadline {
        R::sleep(TICK / 10).await;
        worker.connections.close_idle(worker.shared.now_ms(), true);
    }
    Ok(())
}
