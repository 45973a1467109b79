//! The query log, dnstap and the audit log. Each has a bounded queue and a thread of its own, so a slow
//! or full disk costs lines and never time.

#![forbid(unsafe_code)]

mod dnstap;
mod exchange;
mod file;
mod lines;
mod socket;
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

/// For each core. dnstap's holds a tenth of a second at the full rate.
const QUERY_RING_BYTES: usize = 1 << 20;
const DNSTAP_RING_BYTES: usize = 4 << 20;
const WAITING_CHANGES: usize = 16_384;
/// A disk that hangs must not keep the server from stopping.
const CLOSING: Duration = Duration::from_secs(2);

pub struct Loggers {
    /// Of queries, dnstap and changes.
    logs: [Arc<Log>; 3],
    /// Each core's, until it takes it.
    taps: Mutex<Vec<Tap>>,
    changes: Arc<ArrayQueue<Vec<u8>>>,
}

/// How many entries a log has written, and lost.
pub struct Counts {
    pub name: &'static str,
    pub written: u64,
    pub dropped: u64,
}

impl Loggers {
    /// Nothing is written until [`Self::configure`] says where.
    pub fn start(cores: usize) -> io::Result<Self> {
        let logs @ [queries, dnstap, audit] = &["queries", "dnstap", "audit"].map(Log::new);
        let (query_inlets, mut query_rings) = tap::rings(queries, cores, QUERY_RING_BYTES);
        let (dnstap_inlets, mut dnstap_rings) = tap::rings(dnstap, cores, DNSTAP_RING_BYTES);
        queries.start(Framing::LINES, move |settings, out| {
            query_rings
                .next()
                .map(|(time, it)| lines::write(time, &it, settings.has_addresses, out))
                .is_some()
        })?;
        dnstap.start(dnstap::FRAMING, move |settings, out| {
            dnstap_rings
                .next()
                .map(|(time, it)| dnstap::write(time, &it, &settings.identity, out))
                .is_some()
        })?;
        let changes = Arc::new(ArrayQueue::<Vec<u8>>::new(WAITING_CHANGES));
        let waiting = Arc::clone(&changes);
        audit.start(Framing::LINES, move |_, out| {
            waiting.pop().map(|it| out.extend(it)).is_some()
        })?;
        let taps = query_inlets.into_iter().zip(dnstap_inlets).map(|it| Tap::new(it.into()));
        Ok(Self { logs: logs.clone(), taps: Mutex::new(taps.collect()), changes })
    }

    /// `identity` names the server in dnstap.
    pub fn configure(&self, Logs { queries, dnstap, audit }: Logs, identity: &str) {
        let settings = |outlet, share| Settings {
            outlet,
            share,
            has_addresses: false,
            identity: identity.into(),
        };
        let all = [
            queries.map(|it| Settings {
                has_addresses: it.has_addresses,
                ..settings(LogOutput::File(it.file), it.share)
            }),
            dnstap.map(|it| settings(it.output, it.share)),
            Some(settings(LogOutput::File(audit), 0.0)),
        ];
        self.logs.iter().zip(all).for_each(|(log, settings)| log.configure(settings));
    }

    /// There are as many as `cores` at the start.
    pub fn tap(&self) -> Tap {
        self.taps.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default()
    }

    /// Adds a line to the audit log.
    pub fn audit(&self, change: &impl Serialize) {
        let mut line = Vec::new();
        lines::write_json(change, &mut line);
        if self.changes.push(line).is_err() {
            self.logs[2].dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn counts(&self) -> [Counts; 3] {
        self.logs.each_ref().map(|it| Counts {
            name: it.name,
            written: it.written.load(Relaxed),
            dropped: it.dropped.load(Relaxed),
        })
    }

    /// Why each log that cannot be written just now cannot.
    pub fn troubles(&self) -> Vec<String> {
        self.logs.iter().filter_map(|it| it.trouble()).collect()
    }

    /// Writes what is waiting, and ends the files and streams.
    pub fn close(&self) {
        let deadline = Instant::now() + CLOSING;
        self.logs.iter().for_each(|it| it.stop());
        while Instant::now() < deadline && !self.logs.iter().all(|it| it.has_ended()) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Loggers {
    fn drop(&mut self) {
        self.logs.iter().for_each(|it| it.stop());
    }
}
