//! One log's writer thread, and the state that it shares with other threads.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use windrose_model::LogOutput;

use crate::file::Framing;
use crate::socket::FrameSocket;
use crate::stream::PathSink;

const MAX_BATCH_BYTES: usize = 64 << 10;
/// How often the thread polls its queues. Workers never wake it, which would cost a system call.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How often it polls when it samples above [`BUSY_THRESHOLD`], so that the rings do not fill up.
const BUSY_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The sample threshold for 1% of queries.
const BUSY_THRESHOLD: u64 = (1 << 32) / 100;
/// How long entries are dropped after a failed write, before the next attempt.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// A write that has not returned for this long is reported.
const BLOCKED_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) output: LogOutput,
    /// The fraction of queries to log.
    pub(crate) sample_rate: f64,
    /// Whether to log client addresses without truncating them.
    pub(crate) full_addresses: bool,
    pub(crate) identity: String,
}

#[derive(Default)]
pub(crate) struct Log {
    pub(crate) name: &'static str,
    /// The sample rate, multiplied by 2³².
    sample_threshold: AtomicU64,
    pub(crate) written: AtomicU64,
    pub(crate) dropped: AtomicU64,
    state: Mutex<State>,
    thread: OnceLock<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    settings: Option<Settings>,
    is_stopping: bool,
    /// Why the last write failed, until one succeeds.
    error: Option<String>,
    /// When the write under way began.
    writing_since: Option<Instant>,
}

/// A destination for entries. Dropping it closes the file or the stream.
pub(crate) trait Sink {
    /// Returns how many bytes the next write should have. It may exceed this by one entry.
    fn capacity(&self) -> usize;
    fn write(&mut self, entries: &[u8]) -> io::Result<()>;
}

/// The writer thread's sink, and the settings that it was created from.
struct Output {
    settings: Settings,
    sink: Box<dyn Sink>,
    /// The time of the last write, if it failed.
    failed_at: Option<Instant>,
}

impl Output {
    fn new(settings: Settings, framing: Framing) -> Self {
        let sink: Box<dyn Sink> = match settings.output.clone() {
            LogOutput::File(file) => Box::new(PathSink::new(file, framing)),
            LogOutput::Unix(path) => Box::new(FrameSocket::unix(path)),
            LogOutput::Tcp(address) => Box::new(FrameSocket::tcp(address)),
        };
        Self { settings, sink, failed_at: None }
    }
}

impl Log {
    pub(crate) fn new(name: &'static str) -> Arc<Self> {
        Arc::new(Self { name, ..Self::default() })
    }

    /// Starts the writer thread. `next_entry` appends one entry to the buffer, and returns whether
    /// there was one.
    pub(crate) fn start(
        self: &Arc<Self>,
        framing: Framing,
        next_entry: impl FnMut(&Settings, &mut Vec<u8>) -> bool + Send + 'static,
    ) -> io::Result<()> {
        let log = Arc::clone(self);
        let builder = thread::Builder::new().name(format!("log-{}", self.name));
        let thread = builder.spawn(move || log.run(framing, next_entry))?;

        drop(self.thread.set(thread));
        Ok(())
    }

    /// Applies new settings. `None` turns the log off.
    pub(crate) fn configure(&self, settings: Option<Settings>) {
        let sample_rate = settings.as_ref().map_or(0.0, |settings| settings.sample_rate);
        self.sample_threshold.store((sample_rate * 2f64.powi(32)) as u64, Relaxed);
        self.state().settings = settings;
        self.wake();
    }

    #[inline]
    pub(crate) fn sample_threshold(&self) -> u64 {
        self.sample_threshold.load(Relaxed)
    }

    pub(crate) fn error(&self) -> Option<String> {
        let state = self.state();
        if state.writing_since.is_some_and(|since| since.elapsed() >= BLOCKED_AFTER) {
            let log = self.name;
            return Some(format!("the {log} log is blocked: its disk or its reader has stalled"));
        }
        state.error.clone()
    }

    /// Tells the thread to exit once its queue is empty.
    pub(crate) fn stop(&self) {
        self.state().is_stopping = true;
        self.wake();
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.thread.get().is_none_or(JoinHandle::is_finished)
    }

    pub(crate) fn wake(&self) {
        if let Some(handle) = self.thread.get() {
            handle.thread().unpark();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, framing: Framing, mut next_entry: impl FnMut(&Settings, &mut Vec<u8>) -> bool) {
        let mut output: Option<Output> = None;
        let mut batch = Vec::new();
        loop {
            let mut state = self.state();
            let is_stopping = state.is_stopping;
            if state.settings.as_ref() == output.as_ref().map(|output| &output.settings) {
                drop(state);
            } else {
                let settings = state.settings.clone();
                state.error = None;
                // Closing the old sink can block, so release the lock first.
                drop(state);
                output = settings.map(|settings| Output::new(settings, framing));
            }

            if let Some(output) = &mut output
                && self.write_batch(output, &mut batch, &mut next_entry)
            {
                continue;
            }

            if is_stopping {
                return;
            } else if output.is_none() {
                thread::park();
            } else if self.sample_threshold() > BUSY_THRESHOLD {
                thread::park_timeout(BUSY_POLL_INTERVAL);
            } else {
                thread::park_timeout(POLL_INTERVAL);
            }
        }
    }

    /// Writes or drops one batch of entries, and returns whether more may be queued.
    fn write_batch(
        &self,
        output: &mut Output,
        batch: &mut Vec<u8>,
        next_entry: &mut impl FnMut(&Settings, &mut Vec<u8>) -> bool,
    ) -> bool {
        let capacity = output.sink.capacity().clamp(1, MAX_BATCH_BYTES);
        let mut entries = 0;
        batch.clear();
        while batch.len() < capacity && next_entry(&output.settings, batch) {
            entries += 1;
        }

        let may_write =
            output.failed_at.is_none_or(|failed_at| failed_at.elapsed() > RETRY_INTERVAL);
        if entries > 0 && may_write {
            self.state().writing_since = Some(Instant::now());
            let result = output.sink.write(batch);
            self.state().writing_since = None;
            output.failed_at = result.is_err().then(Instant::now);
            self.record_result(&output.settings.output, result);
        }

        let counter = if output.failed_at.is_some() { &self.dropped } else { &self.written };
        counter.fetch_add(entries, Relaxed);
        batch.len() >= capacity
    }

    /// Stores the result of a write. Only the first failure and the recovery are logged.
    fn record_result(&self, output: &LogOutput, result: io::Result<()>) {
        let log = self.name;
        let message = result.as_ref().err().map(|error| {
            format!("the {log} log is dropping entries: cannot write to {output}: {error}")
        });
        let was_failing = std::mem::replace(&mut self.state().error, message).is_some();

        match result {
            Err(error) if !was_failing => {
                tracing::error!(%log, %output, %error, "log write failed; dropping entries");
            }
            Ok(()) if was_failing => tracing::info!(%log, "log writes resumed"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_does_not_return_is_an_error() {
        let log = Log::new("audit");
        log.state().writing_since = Some(Instant::now());
        assert_eq!(log.error(), None);

        log.state().writing_since = Some(Instant::now() - BLOCKED_AFTER);
        assert!(log.error().unwrap().starts_with("the audit log is blocked"));
    }
}
