//! Writes the history.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, OptionalExtension, params};

use crate::cells::{pack, unpack};
use crate::{Batch, Row, STEPS, Unfit, events, schema};

/// The `step` of the figures that wait to be shipped, by minute.
pub(crate) const UNSHIPPED: u64 = 0;
/// Periods of each length that one pruning removes at most, so that it never takes long.
const PRUNED: u32 = 16;
/// Keeps sums of what another node has sent within SQLite's integers.
const LARGEST: u64 = 1 << 52;

pub struct Store {
    pub(crate) connection: Connection,
    ids: HashMap<String, i64>,
    /// Tells this process's shipments from all others. A file that has lost its last commits to a power
    /// cut thus never uses a number twice.
    pub(crate) run: i64,
    pub(crate) sealed: u64,
}

impl Store {
    pub fn open(path: &Path) -> Result<Self, Unfit> {
        let connection = schema::open(path)?;
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
        connection.create_scalar_function("add_parts", 2, flags, |context| {
            let cells = |at| unpack(context.get_raw(at).as_blob().unwrap_or_default());
            Ok(pack([cells(0), cells(1)].concat()))
        })?;
        Ok(Self { connection, ids: HashMap::new(), run: fastrand::i64(..), sealed: 0 })
    }

    /// Adds all of it or none. `node` is this one's name in a fleet, which it is then also shipped to.
    pub fn record(&mut self, batch: &Batch, node: Option<&str>) -> Result<()> {
        self.transact(|store| store.add(batch, node.unwrap_or_default(), node.is_some()))
    }

    /// Removes what has outlived its retention, and returns whether there may be more.
    pub fn prune(&mut self, retention: [Duration; 3], now: u64) -> Result<bool> {
        self.transact(|store| {
            let mut has_more = false;
            for (step, kept) in STEPS.into_iter().zip(retention) {
                let oldest = "SELECT min(time) FROM figures WHERE step = ?";
                let oldest: Option<u64> =
                    store.connection.query_one(oldest, [step], |it| it.get(0))?;
                let due = now.saturating_sub(kept.as_secs()) / step * step;
                let end = oldest.map_or(due, |it| due.min(it + u64::from(PRUNED) * step));
                store
                    .connection
                    .execute("DELETE FROM figures WHERE step = ? AND time < ?", [step, end])?;
                has_more |= end < due;
            }
            events::prune(&store.connection, now.saturating_sub(retention[2].as_secs()))?;
            store.prune_shipments(now).map(|()| has_more)
        })
    }

    pub(crate) fn transact<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.connection.execute_batch("BEGIN IMMEDIATE")?;
        let result =
            work(self).and_then(|it| Ok(self.connection.execute_batch("COMMIT").map(|()| it)?));
        if result.is_err() {
            // SQLite may have rolled back by itself.
            drop(self.connection.execute_batch("ROLLBACK"));
            self.ids.clear();
        }
        result
    }

    pub(crate) fn add(&mut self, batch: &Batch, node: &str, is_to_ship: bool) -> Result<()> {
        let packed =
            batch.rows.iter().map(|row| Ok((self.id(&row.subject)?, row, self.cells(row)?)));
        let mut packed = packed.collect::<Result<Vec<_>>>()?;
        packed.sort_by_key(|(subject, row, _)| (row.time, *subject));
        let mut upsert = self.connection.prepare_cached(
            "INSERT INTO figures VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
                total = min(total + excluded.total, 1 << 52), ttls = ttls + excluded.ttls,
                parts = add_parts(parts, excluded.parts)",
        )?;
        for step in STEPS.into_iter().chain(is_to_ship.then_some(UNSHIPPED)) {
            for (subject, row, parts) in &packed {
                let (length, total) = (step.max(STEPS[0]), row.total.min(LARGEST));
                let time = row.time.min(LARGEST) / length * length;
                upsert.execute(params![step, time, subject, total, row.ttls as f64, parts])?;
            }
        }
        batch.events.iter().try_for_each(|it| events::add(&self.connection, it, node, is_to_ship))
    }

    fn cells(&mut self, row: &Row) -> Result<Vec<u8>> {
        let cells = row.parts.iter().map(|it| {
            let mean = Some((it.sum / it.samples as f64) as f32).filter(|it| it.is_finite());
            let samples = mean.map_or(0, |_| it.samples);
            Ok((self.id(&it.name)?, self.id(&it.site)?, it.count, samples, mean.unwrap_or(0.0)))
        });
        cells.collect::<Result<_>>().map(pack)
    }

    fn id(&mut self, text: &str) -> Result<i64> {
        if let Some(&id) = self.ids.get(text) {
            return Ok(id);
        }
        let id = match find(&self.connection, text)? {
            Some(id) => id,
            None => self
                .connection
                .prepare_cached("INSERT INTO names (text) VALUES (?)")?
                .insert([text])?,
        };
        self.ids.insert(text.into(), id);
        Ok(id)
    }
}

pub(crate) fn find(connection: &Connection, text: &str) -> Result<Option<i64>> {
    let mut statement = connection.prepare_cached("SELECT id FROM names WHERE text = ?")?;
    Ok(statement.query_one([text], |it| it.get(0)).optional()?)
}
