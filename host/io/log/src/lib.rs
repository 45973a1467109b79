//! The query log, dnstap and the audit log.
//!
//! Each log has a bounded queue and its own thread, so a slow or full disk loses entries but never
//! delays a query.

#![forbid(unsafe_code)]

mod dnstap;
mod exchange;
mod file;
mod query_log;
mod socket;
mod stream;
mod tap;
mod writer;

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
pub use dnstap::read_dnstap;
pub use exchange::Exchange;
use serde::Serialize;
pub use tap::Tap;
use windrose_model::{LogOutput, Logs};

use crate::file::Framing;
use crate::writer::{Log, Settings};

/// The size of each worker's ring buffer for the query log.
const QUERY_RING_BYTES: usize = 1 << 20;
/// The size of each worker's ring buffer for dnstap. It holds a tenth of a second at full rate.
const DNSTAP_RING_BYTES: usize = 4 << 20;
const AUDIT_QUEUE_CAPACITY: usize = 16_384;
/// How long closing waits for the threads. A hung disk must not keep the server from stopping.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// A handle to the three logs and their threads.
pub struct Loggers {
    queries: Arc<Log>,
    dnstap: Arc<Log>,
    audit: Arc<Log>,
    /// The taps that workers have not taken yet.
    taps: Mutex<Vec<Tap>>,
    audit_queue: Arc<ArrayQueue<Vec<u8>>>,
}

/// The number of entries that a log has written and dropped.
pub struct LogCounters {
    pub name: &'static str,
    pub written: u64,
    pub dropped: u64,
}

impl Loggers {
    /// Starts the threads. They write nothing until [`Self::configure`] gives them an output.
    pub fn start(workers: usize) -> io::Result<Self> {
        let queries = Log::new("queries");
        let (query_producers, mut query_consumer) = tap::rings(&queries, workers, QUERY_RING_BYTES);
        queries.start(Framing::NONE, move |settings, out| {
            let Some((time, exchange)) = query_consumer.pop() else { return false };
            query_log::write(time, &exchange, settings.full_addresses, out);
            true
        })?;

        let dnstap = Log::new("dnstap");
        let (dnstap_producers, mut dnstap_consumer) =
            tap::rings(&dnstap, workers, DNSTAP_RING_BYTES);
        dnstap.start(dnstap::FRAMING, move |settings, out| {
            let Some((time, exchange)) = dnstap_consumer.pop() else { return false };
            dnstap::write(time, &exchange, &settings.identity, out);
            true
        })?;

        let audit = Log::new("audit");
        let audit_queue = Arc::new(ArrayQueue::<Vec<u8>>::new(AUDIT_QUEUE_CAPACITY));
        let queue = Arc::clone(&audit_queue);
        audit.start(Framing::NONE, move |_, out| {
            let Some(line) = queue.pop() else { return false };
            out.extend(line);
            true
        })?;

        let producers = query_producers.into_iter().zip(dnstap_producers);
        let taps = producers.map(|(queries, dnstap)| Tap::new([queries, dnstap])).collect();
        Ok(Self { queries, dnstap, audit, taps: Mutex::new(taps), audit_queue })
    }

    /// Applies new settings. `identity` is the server's name in dnstap messages.
    pub fn configure(&self, Logs { queries, dnstap, audit }: Logs, identity: &str) {
        let settings = |output, sample_rate| Settings {
            output,
            sample_rate,
            full_addresses: false,
            identity: identity.into(),
        };

        self.queries.configure(queries.map(|queries| Settings {
            full_addresses: queries.logs_full_addresses,
            ..settings(LogOutput::File(queries.file), queries.share)
        }));
        self.dnstap.configure(dnstap.map(|dnstap| settings(dnstap.output, dnstap.share)));
        self.audit.configure(Some(settings(LogOutput::File(audit), 0.0)));
    }

    /// Takes the tap for one worker. Once every worker's is taken, it returns one that logs nothing.
    pub fn tap(&self) -> Tap {
        self.taps.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default()
    }

    /// Adds a line to the audit log.
    pub fn audit(&self, change: &impl Serialize) {
        let mut line = Vec::new();
        query_log::write_json_line(change, &mut line);

        if self.audit_queue.push(line).is_err() {
            self.audit.dropped.fetch_add(1, Relaxed);
        }
        self.audit.wake();
    }

    /// Returns the counters of the query log, dnstap and the audit log.
    pub fn counters(&self) -> [LogCounters; 3] {
        self.logs().map(|log| LogCounters {
            name: log.name,
            written: log.written.load(Relaxed),
            dropped: log.dropped.load(Relaxed),
        })
    }

    /// Returns an error message for each log that currently cannot be written.
    pub fn errors(&self) -> Vec<String> {
        self.logs().into_iter().filter_map(Log::error).collect()
    }

    /// Flushes the queued entries, and closes the files and streams.
    pub fn close(&self) {
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        self.logs().into_iter().for_each(Log::stop);

        while Instant::now() < deadline && !self.logs().into_iter().all(Log::is_finished) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn logs(&self) -> [&Log; 3] {
        [&self.queries, &self.dnstap, &self.audit]
    }
}

impl Drop for Loggers {
    fn drop(&mut self) {
        self.logs().into_iter().for_each(Log::stop);
    }
}
