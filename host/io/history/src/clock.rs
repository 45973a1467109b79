//! Decides what time it is for the purpose of deleting old data.
//!
//! A wall clock that is far ahead for a moment would make all data look old. So pruning goes by a
//! time that advances only as fast as time passes, until the wall clock has kept to its new
//! reading for a day.

use std::time::Duration;

use anyhow::Result;
use rusqlite::OptionalExtension;

use crate::{DAY, MINUTE, Store};

/// The wall clock may differ by this many seconds, and be followed at once. At the start, that is
/// the time for which the server may have been stopped.
const TOLERANCE_SECONDS: u64 = 5 * MINUTE;
const START_TOLERANCE_SECONDS: u64 = DAY;
/// A larger difference is accepted after this many seconds of running.
const CONFIRMATION_SECONDS: u64 = DAY;

/// Releases that do not know this table ignore it, so it needs no new format.
const CREATE_TABLE: &str = "CREATE TABLE IF NOT EXISTS clock (
    id INTEGER PRIMARY KEY, believed INTEGER NOT NULL, doubted_for INTEGER NOT NULL
) STRICT";

/// The time that pruning goes by. Both fields are in seconds.
#[derive(Clone, Copy)]
pub(crate) struct PruneClock {
    believed: u64,
    /// How long the wall clock has disagreed.
    doubted_for: u64,
}

impl PruneClock {
    fn advance(self, wall: u64, elapsed: u64, tolerance: u64) -> Self {
        let believed = self.believed.saturating_add(elapsed);
        let doubted_for = self.doubted_for.saturating_add(elapsed);
        if wall.abs_diff(believed) <= tolerance || doubted_for >= CONFIRMATION_SECONDS {
            Self { believed: wall, doubted_for: 0 }
        } else {
            Self { believed, doubted_for }
        }
    }
}

impl Store {
    /// Returns the time to pass to [`Self::prune`]. `wall` is the wall clock in seconds since 1970,
    /// and `elapsed` is the monotonic time since the last call, or zero at the first.
    pub fn time_for_pruning(&mut self, wall: u64, elapsed: Duration) -> Result<u64> {
        let clock = match self.clock {
            Some(clock) => clock.advance(wall, elapsed.as_secs(), TOLERANCE_SECONDS),
            None => self.stored_clock(wall)?.advance(wall, 0, START_TOLERANCE_SECONDS),
        };
        self.clock = Some(clock);

        // On a full disk this fails, and pruning must go on, because it may make room.
        let _ = self.connection.execute_batch(CREATE_TABLE).and_then(|()| {
            let sql = "INSERT OR REPLACE INTO clock VALUES (0, ?, ?)";
            self.connection.execute(sql, [clock.believed, clock.doubted_for])
        });
        Ok(wall.min(clock.believed))
    }

    /// Reads the clock. A file without one gets the time of its newest row.
    fn stored_clock(&self, wall: u64) -> Result<PruneClock> {
        let connection = &self.connection;
        if connection.table_exists(None, "clock")? {
            let sql = "SELECT believed, doubted_for FROM clock";
            let stored = connection.query_one(sql, [], |row| row.try_into()).optional()?;
            if let Some((believed, doubted_for)) = stored {
                return Ok(PruneClock { believed, doubted_for });
            }
        }

        let sql = "SELECT max(time) FROM figures WHERE step = ?";
        let newest: Option<u64> = connection.query_one(sql, [MINUTE], |row| row.get(0))?;
        Ok(PruneClock { believed: newest.unwrap_or(wall), doubted_for: 0 })
    }
}

#[cfg(test)]
mod tests {
    use windrose_harness::TestDir;

    use super::*;
    use crate::{Batch, Row};

    const NOW: u64 = 1_800_000_000;
    const TWO_YEARS: u64 = 730 * DAY;
    const ONE_MINUTE: Duration = Duration::from_secs(MINUTE);

    fn open(directory: &TestDir) -> Store {
        Store::open(&directory.path().join("history")).unwrap()
    }

    #[test]
    fn a_clock_that_is_far_ahead_for_a_while_prunes_nothing() {
        let directory = TestDir::default();
        let mut store = open(&directory);
        let row = Row { time: NOW, subject: "www".into(), total: 500, ..Row::default() };
        store.record(&Batch { rows: vec![row], ..Batch::default() }, None).unwrap();

        for wall in [NOW, NOW + TWO_YEARS, NOW + TWO_YEARS + 60, 0, NOW + 240] {
            let now = store.time_for_pruning(wall, ONE_MINUTE).unwrap();
            assert!(now <= NOW + 240);
            while store.prune([Duration::from_secs(DAY); 3], now).unwrap() {}
        }
        let sql = "SELECT count(*) FROM figures";
        assert_eq!(store.connection.query_one(sql, [], |row| row.get(0)), Ok(3));
    }

    #[test]
    fn a_jump_is_accepted_after_a_day_of_running_even_across_restarts() {
        let directory = TestDir::default();
        assert_eq!(open(&directory).time_for_pruning(NOW, Duration::ZERO).unwrap(), NOW);

        let half_a_day = Duration::from_secs(DAY / 2);
        let times = [0, DAY / 2].map(|run_so_far| {
            let mut store = open(&directory);
            let wall = NOW + TWO_YEARS + run_so_far;
            let at_start = store.time_for_pruning(wall, Duration::ZERO).unwrap();
            [at_start, store.time_for_pruning(wall + DAY / 2, half_a_day).unwrap()]
        });
        assert_eq!(times, [[NOW, NOW + DAY / 2], [NOW + DAY / 2, NOW + TWO_YEARS + DAY]]);
    }

    #[test]
    fn an_ordinary_stop_is_no_jump() {
        let directory = TestDir::default();
        for wall in [NOW, NOW + DAY] {
            assert_eq!(open(&directory).time_for_pruning(wall, Duration::ZERO).unwrap(), wall);
        }
    }
}
