//! Where subsystems report what has happened: the audit log, and the events of the history.

#![forbid(unsafe_code)]

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::Serialize;
use windrose_history::{Event, EventKind};
use windrose_log::Loggers;
use windrose_source::cut_message;
use windrose_state::clock::{format_ms, unix_ms};

/// Events beyond this many that wait to be written are dropped, and counted.
pub const MAX_PENDING_EVENTS: usize = 100_000;

/// The logs, and a queue of what the history has yet to write. Recording never waits for a disk.
pub struct EventLog {
    loggers: Loggers,
    pending: Mutex<PendingEvents>,
    dropped: AtomicU64,
}

/// What has been recorded since the history last took it.
#[derive(Default)]
pub struct PendingEvents {
    pub events: Vec<Event>,
    /// The RTTs that were measured, by site.
    pub rtts: BTreeMap<String, RttSum>,
}

#[derive(Default)]
pub struct RttSum {
    pub samples: u64,
    pub milliseconds: f64,
}

/// A line of the audit log.
#[derive(Default, Serialize)]
pub struct AuditEntry<'a> {
    pub by: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<IpAddr>,
    pub action: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<&'a str>,
    pub refused: bool,
    pub message: &'a str,
    /// The steps of the change set that was committed.
    #[serde(skip_serializing_if = "<[String]>::is_empty")]
    pub changes: &'a [String],
}

/// Creates an event that has happened now.
pub fn event(kind: EventKind, message: impl Into<String>, by: &str) -> Event {
    Event { unix_ms: unix_ms(), kind, message: message.into(), by: by.into(), ..Event::default() }
}

impl EventLog {
    /// Starts the threads that write the logs. `producers` threads will log queries.
    pub fn start(producers: usize) -> io::Result<Self> {
        let loggers = Loggers::start(producers)?;
        Ok(Self { loggers, pending: Mutex::default(), dropped: AtomicU64::new(0) })
    }

    pub fn loggers(&self) -> &Loggers {
        &self.loggers
    }

    /// Writes a line to the audit log.
    pub fn audit(&self, entry: AuditEntry) {
        #[derive(Serialize)]
        struct Line<'a> {
            time: String,
            #[serde(flatten)]
            entry: AuditEntry<'a>,
        }

        let message = &cut_message(entry.message);
        let entry = AuditEntry { message, ..entry };
        self.loggers.audit(&Line { time: format_ms(unix_ms()), entry });
    }

    /// Queues an event for the history.
    pub fn record(&self, mut event: Event) {
        let Event { service, endpoint, site, message, by, .. } = &mut event;
        for text in [service, endpoint, site, message, by] {
            if let Cow::Owned(cut) = cut_message(text) {
                *text = cut;
            }
        }

        let events = &mut self.pending.lock().events;
        if events.len() < MAX_PENDING_EVENTS {
            events.push(event);
        } else {
            self.count_dropped(1);
        }
    }

    /// Adds a measured RTT to the history.
    pub fn record_rtt(&self, site: &str, microseconds: u32) {
        let mut pending = self.pending.lock();
        let sum = pending.rtts.entry(site.into()).or_default();
        sum.samples += 1;
        sum.milliseconds += f64::from(microseconds) / 1000.0;
    }

    /// Empties the queue.
    pub fn take_pending(&self) -> PendingEvents {
        std::mem::take(&mut self.pending.lock())
    }

    pub fn count_dropped(&self, events: usize) {
        self.dropped.fetch_add(events as u64, Relaxed);
    }

    /// Returns how many events came faster than they could be written.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_is_cut() {
        let log = EventLog::start(1).unwrap();
        log.record(event(EventKind::Other, "x".repeat(1 << 20), ""));
        assert!(log.take_pending().events[0].message.len() < 200);
    }

    #[test]
    fn the_queue_is_bounded() {
        let log = EventLog::start(1).unwrap();
        for _ in 0..MAX_PENDING_EVENTS + 3 {
            log.record(event(EventKind::Other, "", ""));
        }
        assert_eq!((log.take_pending().events.len(), log.dropped()), (MAX_PENDING_EVENTS, 3));
        assert!(log.take_pending().events.is_empty());
    }
}
