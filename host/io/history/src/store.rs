//! Writes the history.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, OptionalExtension, params};

use crate::clock::PruneClock;
use crate::parts::{self, StoredPart};
use crate::{Batch, MINUTE, OpenError, Row, STEPS, events, period_start, schema};

/// The `step` of the per-minute rows that are waiting to be shipped.
pub(crate) const UNSHIPPED: u64 = 0;
/// The most periods of each step that one call prunes, so that it never takes long.
const MAX_PRUNED_PERIODS: u64 = 16;
/// A cap on times and totals, which keeps sums of other nodes' data within SQLite's integers.
const MAX_VALUE: u64 = 1 << 52;

/// The writer of the history database.
pub struct Store {
    pub(crate) connection: Connection,
    /// A cache of the `names` table.
    name_ids: HashMap<String, i64>,
    /// A random id for this process's shipments. Their numbers therefore never repeat, even if the
    /// file loses its last commits in a power cut.
    pub(crate) run_id: i64,
    /// The number of this process's last shipment.
    pub(crate) last_shipment: u64,
    /// None until it is first needed.
    pub(crate) clock: Option<PruneClock>,
}

impl Store {
    /// Opens or creates the database.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let connection = schema::open(path)?;

        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
        connection.create_scalar_function("add_parts", 2, flags, |context| {
            let argument =
                |index| parts::decode(context.get_raw(index).as_blob().unwrap_or_default());
            let mut both = argument(0);
            both.extend(argument(1));
            Ok(parts::encode(both))
        })?;

        Ok(Self {
            connection,
            name_ids: HashMap::new(),
            run_id: fastrand::i64(..),
            last_shipment: 0,
            clock: None,
        })
    }

    /// Adds a batch atomically. In a fleet, `node` is this node's name, and the batch is also
    /// queued for shipping.
    pub fn record(&mut self, batch: &Batch, node: Option<&str>) -> Result<()> {
        self.transaction(|store| store.insert(batch, node.unwrap_or_default(), node.is_some()))
    }

    /// Deletes some of the data that is past its retention, and returns whether there may be more.
    pub fn prune(&mut self, retention: [Duration; 3], now: u64) -> Result<bool> {
        self.transaction(|store| {
            let mut has_more = false;
            for (step, retention) in STEPS.into_iter().zip(retention) {
                let cutoff = period_start(now.saturating_sub(retention.as_secs()), step);
                let oldest = oldest_period(&store.connection, step)?;
                let end =
                    oldest.map_or(cutoff, |oldest| cutoff.min(oldest + MAX_PRUNED_PERIODS * step));

                store
                    .connection
                    .execute("DELETE FROM figures WHERE step = ? AND time < ?", [step, end])?;
                has_more |= end < cutoff;
            }

            let [.., daily_retention] = retention;
            events::prune(&store.connection, now.saturating_sub(daily_retention.as_secs()))?;
            store.prune_shipments(now)?;
            Ok(has_more)
        })
    }

    /// Runs `work` in a transaction, which is rolled back on an error.
    pub(crate) fn transaction<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.connection.execute_batch("BEGIN IMMEDIATE")?;
        let result = work(self).and_then(|value| {
            self.connection.execute_batch("COMMIT")?;
            Ok(value)
        });

        if result.is_err() {
            // This fails if SQLite has already rolled back.
            drop(self.connection.execute_batch("ROLLBACK"));
            self.name_ids.clear();
        }
        result
    }

    pub(crate) fn insert(&mut self, batch: &Batch, node: &str, should_ship: bool) -> Result<()> {
        let mut encoded = Vec::with_capacity(batch.rows.len());
        for row in &batch.rows {
            encoded.push((self.intern(&row.subject)?, row, self.encode_parts(row)?));
        }
        encoded.sort_by_key(|(subject_id, row, _)| (row.time, *subject_id));

        let mut upsert = self.connection.prepare_cached(
            "INSERT INTO figures VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
                total = min(total + excluded.total, 1 << 52), ttls = ttls + excluded.ttls,
                parts = add_parts(parts, excluded.parts)",
        )?;
        for step in STEPS.into_iter().chain(should_ship.then_some(UNSHIPPED)) {
            for (subject_id, row, parts) in &encoded {
                let time = period_start(row.time.min(MAX_VALUE), step.max(MINUTE));
                let total = row.total.min(MAX_VALUE);
                upsert.execute(params![step, time, subject_id, total, row.ttls as f64, parts])?;
            }
        }

        for event in &batch.events {
            events::insert(&self.connection, event, node, should_ship)?;
        }
        Ok(())
    }

    fn encode_parts(&mut self, row: &Row) -> Result<Vec<u8>> {
        let mut stored = Vec::with_capacity(row.parts.len());
        for part in &row.parts {
            let mean = (part.sum / part.samples as f64) as f32;
            stored.push(StoredPart {
                name_id: self.intern(&part.name)?,
                site_id: self.intern(&part.site)?,
                count: part.count,
                samples: if mean.is_finite() { part.samples } else { 0 },
                mean: if mean.is_finite() { mean } else { 0.0 },
            });
        }
        Ok(parts::encode(stored))
    }

    /// Returns the id of `name`, adding it to the `names` table if necessary.
    fn intern(&mut self, name: &str) -> Result<i64> {
        if let Some(&id) = self.name_ids.get(name) {
            return Ok(id);
        }

        let id = match find_name_id(&self.connection, name)? {
            Some(id) => id,
            None => self
                .connection
                .prepare_cached("INSERT INTO names (text) VALUES (?)")?
                .insert([name])?,
        };
        self.name_ids.insert(name.into(), id);
        Ok(id)
    }
}

pub(crate) fn find_name_id(connection: &Connection, name: &str) -> Result<Option<i64>> {
    let mut statement = connection.prepare_cached("SELECT id FROM names WHERE text = ?")?;
    Ok(statement.query_one([name], |row| row.get(0)).optional()?)
}

/// Returns the start of the oldest stored period of length `step`.
pub(crate) fn oldest_period(connection: &Connection, step: u64) -> Result<Option<u64>> {
    let sql = "SELECT min(time) FROM figures WHERE step = ?";
    Ok(connection.query_one(sql, [step], |row| row.get(0))?)
}
