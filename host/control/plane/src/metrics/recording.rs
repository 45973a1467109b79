//! The metrics of the logs, the history and the admin address.

use std::sync::atomic::Ordering::Relaxed;

use windrose_log::Counts;

use super::{count, measure};
use crate::Control;

impl Control {
    pub(super) fn record_logs(&self) {
        for Counts { name, written, dropped } in self.loggers.counts() {
            let labels = [("log", &name.into())];
            count(
                "windrose_log_entries_total",
                "Entries that a log has written.",
                &labels,
                written,
            );
            count(
                "windrose_log_dropped_total",
                "Entries lost to a slow or failing disk or socket.",
                &labels,
                dropped,
            );
        }
        let (is_written, dropped) =
            (self.history.trouble().is_none(), self.history.dropped_events.load(Relaxed));
        measure(
            "windrose_history_writable",
            "Whether the last write of the history has succeeded.",
            &[],
            is_written.into(),
        );
        count(
            "windrose_history_dropped_events_total",
            "Events that came faster than they could be written.",
            &[],
            dropped,
        );
        let help = "Requests to the API whose token was missing or wrong.";
        count("windrose_unauthorised_requests_total", help, &[], self.unauthorised.load(Relaxed));
    }
}
