//! Starts and stops the cores' threads.

use std::io;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use windrose_answer::{Board, Responder};
use windrose_log::Tap;
use windrose_model::IoBackend;

use crate::connections::Connections;
use crate::core::{Core, Leaving};
use crate::reactor::{Plain, Reactor};
use crate::socket::{Listener, Sockets};

/// Several times what a policy may use. Only the pages that are touched cost memory.
const STACK_BYTES: usize = 4 << 20;
const THIS_THREAD: Pid = Pid::from_raw(0);

#[derive(Clone, Copy)]
pub struct Options {
    pub io: IoBackend,
    /// For all cores together.
    pub tcp_connections: usize,
    pub tcp_idle_timeout: Duration,
}

/// The running cores.
pub struct Cores {
    threads: Vec<JoinHandle<io::Result<()>>>,
    stop: Arc<OnceLock<Leaving>>,
    on_uring: bool,
}

/// What a core's thread is given.
struct Plan {
    index: usize,
    cpu: Option<usize>,
    options: Options,
    board: Arc<Board>,
    responder: (Responder, Tap),
    listeners: Vec<Listener>,
    stop: Arc<OnceLock<Leaving>>,
    /// Told once whether the core runs on io_uring, or why it cannot.
    report: mpsc::Sender<io::Result<bool>>,
}

impl Cores {
    /// `responder` makes each core's responder and tap from its number.
    pub fn start(
        sockets: Sockets,
        board: &Arc<Board>,
        mut options: Options,
        mut responder: impl FnMut(usize) -> (Responder, Tap),
    ) -> io::Result<Self> {
        let count = sockets.by_core.len();
        options.tcp_connections = options.tcp_connections.div_ceil(count);
        // With fewer threads than CPUs the kernel places them better than a guess of ours.
        let cpus = Some(allowed_cpus()).filter(|cpus| cpus.len() == count);
        let mut cores = Self { threads: Vec::new(), stop: Arc::default(), on_uring: true };
        let mut unavailable = None;
        for (index, listeners) in sockets.by_core.into_iter().enumerate() {
            let (report, reported) = mpsc::channel();
            let (board, stop) = (Arc::clone(board), Arc::clone(&cores.stop));
            let (cpu, responder) = (cpus.as_ref().map(|cpus| cpus[index]), responder(index));
            let plan = Plan { index, cpu, options, board, responder, listeners, stop, report };
            let builder =
                thread::Builder::new().name(format!("core-{index}")).stack_size(STACK_BYTES);
            cores.threads.push(builder.spawn(|| plan.run())?);
            match reported.recv().map_err(|_| io::Error::other("a core failed to start"))? {
                Ok(on_uring) => cores.on_uring &= on_uring,
                Err(cause) if options.io == IoBackend::Uring => {
                    let fix = "allow it, or remove `io` from [server]";
                    return Err(io::Error::other(format!(
                        "io_uring is unavailable: {cause}; {fix}"
                    )));
                }
                Err(cause) => {
                    (unavailable, options.io, cores.on_uring) =
                        (Some(cause), IoBackend::Threads, false)
                }
            }
        }
        if let Some(cause) = unavailable {
            tracing::warn!("io_uring is unavailable, so plain threads serve instead: {cause}");
        }
        Ok(cores)
    }

    /// How the cores wait, as the configuration spells it.
    pub fn io(&self) -> &'static str {
        if self.on_uring { "io-uring" } else { "threads" }
    }

    /// Whether a core has ended unasked. Its share of the queries then goes unanswered, so the
    /// server should stop and let its supervisor start it again.
    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }

    /// Answers the queries in flight and waits for the threads to end.
    pub fn stop(mut self, leaving: Leaving) -> io::Result<()> {
        self.stop.get_or_init(|| leaving);
        let ends = self.threads.drain(..).map(JoinHandle::join).collect::<Vec<_>>();
        ends.into_iter()
            .try_for_each(|end| end.unwrap_or_else(|_| Err(io::Error::other("a core panicked"))))
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        self.stop.get_or_init(|| Leaving::ForGood);
    }
}

impl Plan {
    fn run(self) -> io::Result<()> {
        if let Some(cpu) = self.cpu {
            let mut set = CpuSet::new();
            // A core that cannot be pinned serves all the same.
            let _ = set.set(cpu).and_then(|()| sched_setaffinity(THIS_THREAD, &set));
        }
        let outcome = match self.options.io {
            IoBackend::Threads => Ok(false),
            #[cfg(feature = "io-uring")]
            _ => match crate::reactor::Uring::new() {
                Ok(reactor) => return self.serve(&reactor, Ok(true)),
                Err(cause) => Err(cause),
            },
            #[cfg(not(feature = "io-uring"))]
            _ => Err(io::Error::other("this build leaves it out")),
        };
        self.serve(&Plain::new()?, outcome)
    }

    fn serve<R: Reactor>(self, reactor: &R, outcome: io::Result<bool>) -> io::Result<()> {
        drop(self.report.send(outcome));
        let connections =
            Connections::new(self.options.tcp_connections, self.options.tcp_idle_timeout);
        let core = Core::new(self.index, self.board, self.responder, connections);
        reactor.run(core.serve::<R>(self.listeners, &self.stop))
    }
}

fn allowed_cpus() -> Vec<usize> {
    let set = sched_getaffinity(THIS_THREAD).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect()
}
