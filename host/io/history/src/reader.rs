//! Reads the history, beside its writer and without holding it up.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use crate::cells::Names;
use crate::store::find;
use crate::{Row, STEPS};

/// A series has the shortest step that gives it no more periods than these.
const POINTS: u64 = 1600;

pub struct Reader {
    pub(crate) connection: Connection,
    pub(crate) retention: [Duration; 3],
    /// Seconds since 1970.
    pub(crate) now: u64,
}

impl Reader {
    /// All that it reads is from one moment.
    pub fn open(path: &Path, retention: [Duration; 3], now: u64) -> Result<Self> {
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        Ok(Self { connection, retention, now })
    }

    /// The step, and a row for each period that overlaps the range, from the first that has any figures.
    pub fn series(&self, subject: &str, range: Range<u64>) -> Result<(u64, Vec<Row>)> {
        let first = self.first_time(STEPS[2])?.unwrap_or(self.now);
        let (mut from, to) = (range.start.max(first), range.end.min(self.now + 1));
        // A young history is shown by the minute, whatever the range.
        for step in [STEPS[1], STEPS[0]].into_iter().filter(|&step| self.is_kept(step, first)) {
            from = from.max(self.first_time(step)?.unwrap_or(from));
        }
        let fits =
            |&step: &u64| self.is_kept(step, from) && to.saturating_sub(from) / step <= POINTS;
        let step = STEPS.into_iter().find(fits).unwrap_or(STEPS[2]);
        let (id, mut names) = (find(&self.connection, subject)?, Names::default());
        let mut statement = self.connection.prepare(
            "SELECT total, ttls, parts FROM figures WHERE step = ? AND time = ? AND subject = ?",
        )?;
        let row = |time| {
            let found =
                statement.query_one(params![step, time, id], |it| it.try_into()).optional()?;
            let (total, ttls, parts): (u64, f64, Vec<u8>) = found.unwrap_or_default();
            let parts = names.parts(&self.connection, &parts)?;
            Ok(Row { time, total, ttls: ttls as u64, parts, ..Row::default() })
        };
        Ok((step, (from / step * step..to).step_by(step as usize).map(row).collect::<Result<_>>()?))
    }

    /// Whether the figures of this step go back as far as a time.
    pub(crate) fn is_kept(&self, step: u64, time: u64) -> bool {
        let mut kept = STEPS.into_iter().zip(self.retention);
        kept.any(|(it, kept)| {
            it == step && time >= self.now.saturating_sub(kept.as_secs()) / step * step
        })
    }

    fn first_time(&self, step: u64) -> Result<Option<u64>> {
        Ok(self.connection.query_one(
            "SELECT min(time) FROM figures WHERE step = ?",
            [step],
            |it| it.get(0),
        )?)
    }
}
