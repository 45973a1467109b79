//! One log's thread, and what it shares with the rest.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use windrose_model::LogOutput;

use crate::file::{Framing, RotatingFile};
use crate::socket::FrameSocket;

const BATCH_BYTES: usize = 64 << 10;
/// Between two looks at the queues. Cores never wake the thread, which would cost them a system call.
/// A log that takes more than a small share of the queries has to look more often.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(20)];
const SMALL_SHARE: u64 = (1 << 32) / 100;
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) outlet: LogOutput,
    pub(crate) share: f64,
    pub(crate) has_addresses: bool,
    pub(crate) identity: String,
}

#[derive(Default)]
pub(crate) struct Log {
    pub(crate) name: &'static str,
    /// The share of queries that it wants, of 2³².
    pub(crate) threshold: AtomicU64,
    pub(crate) written: AtomicU64,
    pub(crate) dropped: AtomicU64,
    state: Mutex<State>,
    thread: OnceLock<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    settings: Option<Settings>,
    is_stopping: bool,
    trouble: Option<String>,
}

/// Where entries go. Dropping it ends the file or the stream.
pub(crate) trait Sink {
    /// How many bytes it should be given next, give or take an entry.
    fn room(&self) -> usize;
    fn write(&mut self, entries: &[u8]) -> io::Result<()>;
}

impl Log {
    pub(crate) fn new(name: &'static str) -> Arc<Self> {
        Arc::new(Self { name, ..Self::default() })
    }

    /// `next` appends one entry, and returns whether there was one.
    pub(crate) fn start(
        self: &Arc<Self>,
        framing: Framing,
        next: impl FnMut(&Settings, &mut Vec<u8>) -> bool + Send + 'static,
    ) -> io::Result<()> {
        let (log, builder) =
            (Arc::clone(self), thread::Builder::new().name(format!("log-{}", self.name)));
        builder.spawn(move || log.run(framing, next)).map(|it| drop(self.thread.set(it)))
    }

    pub(crate) fn configure(&self, settings: Option<Settings>) {
        let share = settings.as_ref().map_or(0.0, |it| it.share);
        self.threshold.store((share * 2f64.powi(32)) as u64, Relaxed);
        self.state().settings = settings;
        self.wake();
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.state().trouble.clone()
    }

    pub(crate) fn stop(&self) {
        self.state().is_stopping = true;
        self.wake();
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.thread.get().is_none_or(JoinHandle::is_finished)
    }

    fn wake(&self) {
        self.thread.get().into_iter().for_each(|it| it.thread().unpark());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, framing: Framing, mut next: impl FnMut(&Settings, &mut Vec<u8>) -> bool) {
        let (mut open, mut batch) = (None::<(Settings, Box<dyn Sink>)>, Vec::new());
        let mut failed = None::<Instant>;
        loop {
            let (wanted, is_stopping) = {
                let state = self.state();
                let is_new = state.settings.as_ref() != open.as_ref().map(|it| &it.0);
                (is_new.then(|| state.settings.clone()), state.is_stopping)
            };
            if let Some(wanted) = wanted {
                (failed, self.state().trouble) = (None, None);
                open =
                    wanted.map(|it| (sink(&it.outlet, framing), it)).map(|(sink, it)| (it, sink));
            }
            let mut count = 0;
            let mut is_drained = true;
            if let Some((settings, sink)) = &mut open {
                batch.clear();
                let room = sink.room().clamp(1, BATCH_BYTES);
                while batch.len() < room && next(settings, &mut batch) {
                    count += 1;
                }
                is_drained = batch.len() < room;
                if count > 0 && failed.is_none_or(|it| it.elapsed() > RETRY) {
                    let result = sink.write(&batch);
                    failed = result.is_err().then(Instant::now);
                    self.note(&settings.outlet, result);
                }
            }
            if failed.is_some() { &self.dropped } else { &self.written }.fetch_add(count, Relaxed);
            match open {
                _ if !is_drained => {}
                _ if is_stopping => return,
                Some(_) => thread::park_timeout(
                    PAUSES[usize::from(self.threshold.load(Relaxed) > SMALL_SHARE)],
                ),
                None => thread::park(),
            }
        }
    }

    /// A trouble is logged when it begins and when it ends.
    fn note(&self, outlet: &LogOutput, result: io::Result<()>) {
        let trouble = result.err().map(|error| {
            format!("the {} log loses entries: cannot write to {outlet}: {error}", self.name)
        });
        match (std::mem::replace(&mut self.state().trouble, trouble.clone()), trouble) {
            (None, Some(trouble)) => tracing::error!("{trouble}"),
            (Some(_), None) => tracing::info!("the {} log is written again", self.name),
            _ => {}
        }
    }
}

fn sink(outlet: &LogOutput, framing: Framing) -> Box<dyn Sink> {
    match outlet.clone() {
        LogOutput::File(settings) => Box::new(RotatingFile::new(settings, framing)),
        LogOutput::Unix(path) => Box::new(FrameSocket::unix(path)),
        LogOutput::Tcp(address) => Box::new(FrameSocket::tcp(address)),
    }
}
