//! Reads the history concurrently with its writer, without blocking it.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use crate::parts::NameCache;
use crate::store::{find_name_id, oldest_period};
use crate::{DAY, HOUR, MINUTE, Row, STEPS, period_start};

/// A series uses the shortest step that gives it at most this many points.
const MAX_POINTS: u64 = 1600;

/// A read-only snapshot of the history.
pub struct Reader {
    pub(crate) connection: Connection,
    retention: [Duration; 3],
    /// The current Unix time in seconds.
    now: u64,
}

impl Reader {
    /// Opens a snapshot. `retention` is how long minutes, hours and days are kept.
    pub fn open(path: &Path, retention: [Duration; 3], now: u64) -> Result<Self> {
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        Ok(Self { connection, retention, now })
    }

    /// Returns the step, and a row for each period that overlaps `range`, starting no earlier than
    /// the first recorded period.
    pub fn series(&self, subject: &str, range: Range<u64>) -> Result<(u64, Vec<Row>)> {
        let first_day = oldest_period(&self.connection, DAY)?.unwrap_or(self.now);
        let mut from = range.start.max(first_day);
        let to = range.end.min(self.now + 1);
        // Find the start more precisely, so that a new history is shown by the minute in any range.
        for step in [HOUR, MINUTE] {
            if self.is_retained(step, first_day) {
                from = from.max(oldest_period(&self.connection, step)?.unwrap_or(from));
            }
        }

        let fits = |&step: &u64| {
            self.is_retained(step, from) && to.saturating_sub(from) / step <= MAX_POINTS
        };
        let step = STEPS.into_iter().find(fits).unwrap_or(DAY);

        let subject_id = find_name_id(&self.connection, subject)?;
        let mut statement = self.connection.prepare(
            "SELECT total, ttls, parts FROM figures WHERE step = ? AND time = ? AND subject = ?",
        )?;
        let mut names = NameCache::default();
        let mut rows = Vec::new();
        for time in (period_start(from, step)..to).step_by(step as usize) {
            let stored = statement
                .query_one(params![step, time, subject_id], |row| row.try_into())
                .optional()?;
            let (total, ttls, parts): (u64, f64, Vec<u8>) = stored.unwrap_or_default();
            let parts = names.decode_parts(&self.connection, &parts)?;
            rows.push(Row { time, total, ttls: ttls as u64, parts, ..Row::default() });
        }
        Ok((step, rows))
    }

    /// Returns whether the retention of periods of length `step` reaches back to `time`.
    pub(crate) fn is_retained(&self, step: u64, time: u64) -> bool {
        STEPS.into_iter().zip(self.retention).any(|(stored_step, retention)| {
            stored_step == step
                && time >= period_start(self.now.saturating_sub(retention.as_secs()), step)
        })
    }
}
