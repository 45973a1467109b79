//! Starts and stops the worker threads.

use std::io;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tracing::{error, warn};
use windrose_answer::{Ingress, Responder, SharedState};
use windrose_log::Tap;
use windrose_model::IoBackend;

use crate::connections::Connections;
use crate::event_loop;
use crate::reactor::{Epoll, Reactor};
use crate::socket::{Listener, Sockets};
use crate::worker::{StopMode, Worker};

/// Several times the stack that a policy may use. Only pages that are touched cost memory.
const STACK_BYTES: usize = 4 << 20;
const CURRENT_THREAD: Pid = Pid::from_raw(0);

/// Settings for the workers.
#[derive(Clone, Copy)]
pub struct WorkerOptions {
    pub io: IoBackend,
    /// The limit on TCP connections, for all workers together.
    pub tcp_connections: usize,
    pub tcp_idle_timeout: Duration,
}

/// The running worker threads. Dropping this tells them to stop, but does not wait for them.
pub struct Workers {
    threads: Vec<WorkerThread>,
    stop: Arc<OnceLock<StopMode>>,
    uses_uring: bool,
}

struct WorkerThread {
    index: usize,
    handle: JoinHandle<io::Result<()>>,
}

/// Everything that is moved into a worker's thread.
struct WorkerSetup {
    index: usize,
    /// The CPU to pin the thread to.
    cpu: Option<usize>,
    options: WorkerOptions,
    shared: Arc<SharedState>,
    ingress: Ingress,
    responder: Responder,
    tap: Tap,
    listeners: Vec<Listener>,
    stop: Arc<OnceLock<StopMode>>,
    started: mpsc::Sender<Started>,
}

/// The reactor that a worker started on.
enum Started {
    #[cfg(feature = "io-uring")]
    Uring,
    Epoll,
    /// It uses epoll because io_uring failed with this error.
    EpollFallback(io::Error),
}

impl Workers {
    /// Starts one worker for each set of sockets. `make_responder` creates a worker's responder
    /// and log tap from its index.
    pub fn start(
        sockets: Sockets,
        shared: &Arc<SharedState>,
        mut options: WorkerOptions,
        mut make_responder: impl FnMut(usize) -> (Responder, Tap),
    ) -> io::Result<Self> {
        let count = sockets.by_worker.len();
        options.tcp_connections = options.tcp_connections.div_ceil(count);
        // Pin only with one thread per CPU. Otherwise the kernel places threads better.
        let cpus = Some(allowed_cpus()).filter(|cpus| cpus.len() == count);

        let mut workers = Self { threads: Vec::new(), stop: Arc::default(), uses_uring: true };
        for (index, listeners) in sockets.by_worker.into_iter().enumerate() {
            let (started_sender, started) = mpsc::channel();
            let (responder, tap) = make_responder(index);
            let setup = WorkerSetup {
                index,
                cpu: cpus.as_ref().map(|cpus| cpus[index]),
                options,
                shared: Arc::clone(shared),
                ingress: sockets.ingress,
                responder,
                tap,
                listeners,
                stop: Arc::clone(&workers.stop),
                started: started_sender,
            };

            let builder =
                thread::Builder::new().name(format!("worker-{index}")).stack_size(STACK_BYTES);
            let thread = WorkerThread { index, handle: builder.spawn(|| setup.run())? };
            let Ok(started) = started.recv() else { return Err(thread.join_failed()) };
            workers.threads.push(thread);

            match started {
                #[cfg(feature = "io-uring")]
                Started::Uring => {}
                Started::Epoll => workers.uses_uring = false,
                Started::EpollFallback(error) if options.io == IoBackend::Uring => {
                    return Err(io::Error::other(format!(
                        "io_uring is unavailable: {error}; allow it, or remove `io` from [server]"
                    )));
                }
                Started::EpollFallback(error) => {
                    warn!(%error, "io_uring is unavailable; falling back to epoll");
                    options.io = IoBackend::Threads;
                    workers.uses_uring = false;
                }
            }
        }
        Ok(workers)
    }

    /// Returns the I/O back end in use, by its name in the configuration.
    pub fn io_backend(&self) -> &'static str {
        if self.uses_uring { "io-uring" } else { "threads" }
    }

    /// Returns whether a worker thread has exited unexpectedly. Its share of the queries then goes
    /// unanswered, so the server should call [`Self::stop`], which returns the error, and let its
    /// supervisor restart it.
    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(|thread| thread.handle.is_finished())
    }

    /// Answers the queries in flight, and waits for all threads to exit. Returns an error for the
    /// first worker that had already exited, or that fails or panics.
    pub fn stop(mut self, mode: StopMode) -> io::Result<()> {
        let mut errors = self.take_failures();
        self.stop.get_or_init(|| mode);

        errors.extend(self.threads.drain(..).filter_map(|thread| thread.join().err()));
        errors.into_iter().next().map_or(Ok(()), Err)
    }

    /// Joins the threads that have exited. Call it before telling the workers to stop.
    fn take_failures(&mut self) -> Vec<io::Error> {
        let exited = self.threads.extract_if(.., |thread| thread.handle.is_finished());
        exited.map(WorkerThread::join_failed).collect()
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for error in self.take_failures() {
            error!(%error, "stopped serving DNS");
        }
        self.stop.get_or_init(|| StopMode::Shutdown);
    }
}

impl WorkerThread {
    /// Waits for the thread, and returns an error if it failed or panicked.
    fn join(self) -> io::Result<()> {
        match self.handle.join() {
            Ok(Ok(())) => Ok(()),
            Ok(Err(cause)) => {
                Err(io::Error::other(format!("{}: {cause}", unexpected_exit(self.index))))
            }
            // The panic hook has already printed the panic's message.
            Err(_) => Err(io::Error::other(unexpected_exit(self.index))),
        }
    }

    /// Waits for a thread that exited without being told to, and returns the error to report.
    fn join_failed(self) -> io::Error {
        let index = self.index;
        self.join().err().unwrap_or_else(|| io::Error::other(unexpected_exit(index)))
    }
}

fn unexpected_exit(index: usize) -> String {
    format!("worker thread {index} exited unexpectedly")
}

impl WorkerSetup {
    /// The body of a worker thread.
    fn run(self) -> io::Result<()> {
        if let Some(cpu) = self.cpu {
            let mut cpus = CpuSet::new();
            // A worker that cannot be pinned still serves.
            let _ = cpus.set(cpu).and_then(|()| sched_setaffinity(CURRENT_THREAD, &cpus));
        }

        let started = match self.options.io {
            IoBackend::Threads => Started::Epoll,
            #[cfg(feature = "io-uring")]
            _ => match crate::reactor::Uring::new() {
                Ok(reactor) => return self.serve(&reactor, Started::Uring),
                Err(error) => Started::EpollFallback(error),
            },
            #[cfg(not(feature = "io-uring"))]
            _ => Started::EpollFallback(io::Error::other("this build has no io_uring support")),
        };
        self.serve(&Epoll::new()?, started)
    }

    fn serve<R: Reactor>(self, reactor: &R, started: Started) -> io::Result<()> {
        drop(self.started.send(started));

        let connections =
            Connections::new(self.options.tcp_connections, self.options.tcp_idle_timeout);
        let worker = Worker::new(
            self.index,
            self.shared,
            self.ingress,
            self.responder,
            self.tap,
            connections,
        );
        reactor.block_on(event_loop::run::<R>(worker, self.listeners, &self.stop))
    }
}

/// Returns the CPUs in this thread's affinity mask.
fn allowed_cpus() -> Vec<usize> {
    let cpus = sched_getaffinity(CURRENT_THREAD).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| cpus.is_set(cpu) == Ok(true)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs `body` as worker 3 until it exits, and returns the error from stopping the workers.
    fn error_after(body: fn() -> io::Result<()>) -> String {
        let thread = WorkerThread { index: 3, handle: thread::spawn(body) };
        let workers = Workers { threads: vec![thread], stop: Arc::default(), uses_uring: false };
        while !workers.has_failed() {
            thread::yield_now();
        }
        workers.stop(StopMode::Shutdown).unwrap_err().to_string()
    }

    #[test]
    fn worker_that_returns_fails_or_panics_is_reported_by_index() {
        let message = "worker thread 3 exited unexpectedly";
        assert_eq!(error_after(|| Ok(())), message);
        assert_eq!(error_after(|| panic!("a bug")), message);
        assert_eq!(error_after(|| Err(io::Error::other("cause"))), format!("{message}: cause"));
    }
}
