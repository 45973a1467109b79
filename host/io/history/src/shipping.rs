//! Ships a node's history to the nodes that collect it.
//!
//! A node packs what it has recorded into numbered shipments. It keeps them in an outbox for as
//! long as the brokers should, so that it can resend them if the brokers lose data. A collector
//! records each number in the transaction that adds the shipment, so a duplicate counts once.

use std::io::{Read, Write};

use anyhow::Result;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use rusqlite::{OptionalExtension, params};
use serde::{Deserialize, Serialize};

use crate::parts::NameCache;
use crate::store::UNSHIPPED;
use crate::{Batch, DAY, Event, Row, Store, events};

const OUTBOX_RETENTION_SECONDS: u64 = 7 * DAY;
const MAX_OUTBOX_BYTES: u64 = 256 << 20;
/// How long the numbers of received shipments are kept. A node that has been offline for a long
/// time may still send its old outbox.
const RECEIVED_RETENTION_SECONDS: u64 = 50 * OUTBOX_RETENTION_SECONDS;
/// The size at which a shipment is full, before compression. Even with the largest row added, it
/// still fits in a NATS message.
const SHIPMENT_BYTES: usize = 400 << 10;
/// The most bytes that a received shipment may decompress to.
const MAX_DECOMPRESSED_BYTES: u64 = 8 << 20;

/// A numbered batch, as it is sent between nodes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Shipment {
    /// The random id of the process that created the shipment.
    run: i64,
    number: u32,
    /// A [`Batch`], encoded as MessagePack and compressed with Deflate.
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

/// A node's position in publishing to the brokers' stream, or in consuming it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ShippingPosition {
    /// Identifies the stream, so that a recreated one is noticed.
    pub stream: i64,
    pub sequence: u64,
    /// The outbox id of the last shipment that was sent.
    pub id: u64,
}

/// Splits rows and events into batches of about [`SHIPMENT_BYTES`].
#[derive(Default)]
struct Batcher {
    full: Vec<Batch>,
    current: Batch,
    /// An estimate of the encoded size of `current`.
    current_bytes: usize,
}

impl Batcher {
    fn push_row(&mut self, row: Row) {
        let part_bytes: usize =
            row.parts.iter().map(|part| 64 + part.name.len() + part.site.len()).sum();
        self.current_bytes += 64 + row.subject.len() + part_bytes;
        self.current.rows.push(row);
        self.split_if_full();
    }

    fn push_event(&mut self, event: Event) {
        self.current_bytes += 1024 + event.message.len();
        self.current.events.push(event);
        self.split_if_full();
    }

    fn split_if_full(&mut self) {
        if self.current_bytes > SHIPMENT_BYTES {
            self.full.push(std::mem::take(&mut self.current));
            self.current_bytes = 0;
        }
    }

    fn finish(mut self) -> Vec<Batch> {
        if self.current_bytes > 0 {
            self.full.push(self.current);
        }
        self.full
    }
}

impl Store {
    /// Packs everything that has been recorded since the last call into shipments in the outbox.
    pub fn create_shipments(&mut self, now: u64) -> Result<()> {
        self.transaction(|store| {
            for batch in store.take_unshipped()? {
                let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
                encoder.write_all(&rmp_serde::to_vec_named(&batch)?)?;

                store.last_shipment += 1;
                store.connection.execute(
                    "INSERT INTO outbox (time, run, number, bytes) VALUES (?, ?, ?, ?)",
                    params![now, store.run_id, store.last_shipment, encoder.finish()?],
                )?;
            }
            Ok(())
        })
    }

    /// Returns the first shipment in the outbox after `id`, with its own id.
    pub fn next_shipment(&self, id: u64) -> Result<Option<(u64, Shipment)>> {
        let sql = "SELECT id, run, number, bytes FROM outbox WHERE id > ? ORDER BY id LIMIT 1";
        let found = self.connection.query_one(sql, [id], |row| row.try_into()).optional()?;
        Ok(found.map(|(id, run, number, bytes)| (id, Shipment { run, number, bytes })))
    }

    /// Adds another node's shipment, unless it is a duplicate. The inner error means that the
    /// shipment cannot be decoded, so retrying is pointless.
    pub fn receive(&mut self, node: &str, shipment: &Shipment, now: u64) -> Result<Result<()>> {
        let Shipment { run, number, bytes } = shipment;
        let decompressed = DeflateDecoder::new(&bytes[..]).take(MAX_DECOMPRESSED_BYTES);
        let batch: Batch = match rmp_serde::from_read(decompressed) {
            Ok(batch) => batch,
            Err(error) => return Ok(Err(error.into())),
        };

        self.transaction(|store| {
            let connection = &store.connection;
            let is_duplicate = connection
                .prepare_cached(
                    "SELECT 1 FROM received WHERE run = ? AND ? BETWEEN first AND last",
                )?
                .exists(params![run, number])?;
            if is_duplicate {
                return Ok(Ok(()));
            }

            // Received numbers are stored as ranges. Extend one, or else start a new one.
            let values = params![run, number, now];
            let extended = connection.execute(
                "UPDATE received SET last = ?2, time = ?3 WHERE run = ?1 AND last = ?2 - 1",
                values,
            )?;
            if extended == 0 {
                connection.execute("INSERT INTO received VALUES (?1, ?2, ?2, ?3)", values)?;
            }

            store.insert(&batch, node, false).map(Ok)
        })
    }

    /// Returns the stream position that is stored under `name`, or the default one.
    pub fn position(&self, name: &str) -> Result<ShippingPosition> {
        let sql = "SELECT stream, sequence, id FROM places WHERE name = ?";
        let found = self.connection.query_one(sql, [name], |row| row.try_into()).optional()?;
        Ok(found
            .map(|(stream, sequence, id)| ShippingPosition { stream, sequence, id })
            .unwrap_or_default())
    }

    /// Stores a stream position under `name`.
    pub fn set_position(
        &self,
        name: &str,
        ShippingPosition { stream, sequence, id }: ShippingPosition,
    ) -> Result<()> {
        let sql = "REPLACE INTO places VALUES (?, ?, ?, ?)";
        self.connection.execute(sql, params![name, stream, sequence, id])?;
        Ok(())
    }

    pub(crate) fn prune_shipments(&self, now: u64) -> Result<()> {
        self.connection.execute(
            "DELETE FROM outbox WHERE id <= (SELECT max(id) FROM (
                SELECT id, time, sum(length(bytes)) OVER (ORDER BY id DESC) AS bytes FROM outbox
            ) WHERE time < ? OR bytes > ?)",
            [now.saturating_sub(OUTBOX_RETENTION_SECONDS), MAX_OUTBOX_BYTES],
        )?;

        let cutoff = now.saturating_sub(RECEIVED_RETENTION_SECONDS);
        self.connection.execute("DELETE FROM received WHERE time < ?", [cutoff])?;
        Ok(())
    }

    /// Returns the rows and events that have not been shipped, and marks them as shipped.
    fn take_unshipped(&self) -> Result<Vec<Batch>> {
        let connection = &self.connection;
        let mut names = NameCache::default();
        let mut batcher = Batcher::default();

        let sql = "DELETE FROM figures WHERE step = ? RETURNING time, subject, total, ttls, parts";
        for stored in connection.prepare(sql)?.query_map([UNSHIPPED], |row| row.try_into())? {
            let (time, subject_id, total, ttls, parts): (_, _, _, f64, Vec<u8>) = stored?;
            let subject = names.name(connection, subject_id)?;
            let parts = names.decode_parts(connection, &parts)?;
            batcher.push_row(Row { time, subject, total, ttls: ttls as u64, parts });
        }

        let sql = format!(
            "UPDATE events SET unshipped = 0 WHERE unshipped RETURNING {}",
            events::COLUMNS
        );
        for event in connection.prepare(&sql)?.query_map([], events::from_row)? {
            batcher.push_event(event?);
        }
        Ok(batcher.finish())
    }
}
