//! The metrics of the logs and the history.

use windrose_events::EventLog;
use windrose_log::LogCounters;
use windrose_recorder::Recorder;

use super::record::{counter, gauge};

pub(super) fn record(events: &EventLog, history: &Recorder) {
    for LogCounters { name, written, dropped } in events.loggers().counters() {
        let labels = [("log", &name.into())];
        counter("windrose_log_entries_total", "Entries that a log has written.", &labels, written);

        let help = "Entries lost to a slow or failing disk or socket.";
        counter("windrose_log_dropped_total", help, &labels, dropped);
    }

    let help = "Whether the last write of the history succeeded.";
    gauge("windrose_history_writable", help, &[], history.error().is_none().into());

    let help = "Events that came faster than they could be written.";
    counter("windrose_history_dropped_events_total", help, &[], events.dropped());
}
