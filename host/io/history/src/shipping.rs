//! Carries a node's history to those that collect.
//!
//! A node seals what it has recorded into numbered shipments, and keeps them for as long as the brokers
//! should, so it can send them again if those lose their data. A collector notes each number in the
//! transaction that adds its figures, so one that comes twice counts once.

use std::io::{Read, Write};

use anyhow::Result;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use rusqlite::{OptionalExtension, params};
use serde::{Deserialize, Serialize};

use crate::cells::Names;
use crate::store::UNSHIPPED;
use crate::{Batch, Row, Store, events};

const KEPT_SECONDS: u64 = 7 * 86_400;
const KEPT_BYTES: u64 = 256 << 20;
/// Before compression. With the largest row on top it still fits a message of NATS.
const SHIPMENT_BYTES: usize = 400 << 10;
const UNPACKED_BYTES: u64 = 8 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Shipment {
    run: i64,
    number: u32,
    /// A [`Batch`] in MessagePack, deflated.
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

/// How far a node has come in sending to the brokers' stream, or in reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    /// Tells the stream from one that has been made anew.
    pub stream: i64,
    pub sequence: u64,
    /// The last in the outbox that was sent.
    pub id: u64,
}

impl Store {
    /// Makes shipments of what has been recorded since the last time.
    pub fn seal(&mut self, now: u64) -> Result<()> {
        self.transact(|store| {
            for batch in store.take_unshipped()? {
                let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
                encoder.write_all(&rmp_serde::to_vec_named(&batch)?)?;
                store.sealed += 1;
                store.connection.execute(
                    "INSERT INTO outbox (time, run, number, bytes) VALUES (?, ?, ?, ?)",
                    params![now, store.run, store.sealed, encoder.finish()?],
                )?;
            }
            Ok(())
        })
    }

    /// The first in the outbox after `id`, with its own.
    pub fn next_shipment(&self, id: u64) -> Result<Option<(u64, Shipment)>> {
        let sql = "SELECT id, run, number, bytes FROM outbox WHERE id > ? ORDER BY id LIMIT 1";
        let found = self.connection.query_one(sql, [id], |it| it.try_into()).optional()?;
        Ok(found.map(|(id, run, number, bytes)| (id, Shipment { run, number, bytes })))
    }

    /// Adds another node's shipment unless it has been added before. The inner error is for one that is not
    /// understood, and never will be.
    pub fn receive(&mut self, node: &str, shipment: &Shipment, now: u64) -> Result<Result<()>> {
        let Shipment { run, number, bytes } = shipment;
        let batch: Batch =
            match rmp_serde::from_read(DeflateDecoder::new(&bytes[..]).take(UNPACKED_BYTES)) {
                Ok(batch) => batch,
                Err(cause) => return Ok(Err(cause.into())),
            };
        self.transact(|store| {
            let (connection, key) = (&store.connection, params![run, number, now]);
            let known = "SELECT 1 FROM received WHERE run = ? AND ? BETWEEN first AND last";
            if connection.prepare_cached(known)?.exists(&key[..2])? {
                return Ok(Ok(()));
            }
            if connection.execute(
                "UPDATE received SET last = ?2, time = ?3 WHERE run = ?1 AND last = ?2 - 1",
                key,
            )? == 0
            {
                connection.execute("INSERT INTO received VALUES (?1, ?2, ?2, ?3)", key)?;
            }
            store.add(&batch, node, false).map(Ok)
        })
    }

    pub fn place(&self, name: &str) -> Result<Place> {
        let sql = "SELECT stream, sequence, id FROM places WHERE name = ?";
        let found = self.connection.query_one(sql, [name], |it| it.try_into()).optional()?;
        Ok(found.map(|(stream, sequence, id)| Place { stream, sequence, id }).unwrap_or_default())
    }

    pub fn set_place(&self, name: &str, Place { stream, sequence, id }: Place) -> Result<()> {
        let sql = "REPLACE INTO places VALUES (?, ?, ?, ?)";
        Ok(self.connection.execute(sql, params![name, stream, sequence, id]).map(drop)?)
    }

    pub(crate) fn prune_shipments(&self, now: u64) -> Result<()> {
        self.connection.execute(
            "DELETE FROM outbox WHERE id <= (SELECT max(id) FROM (
                SELECT id, time, sum(length(bytes)) OVER (ORDER BY id DESC) AS bytes FROM outbox
            ) WHERE time < ? OR bytes > ?)",
            [now.saturating_sub(KEPT_SECONDS), KEPT_BYTES],
        )?;
        // A node that has been off for long may still send what it had.
        let forgotten = now.saturating_sub(50 * KEPT_SECONDS);
        Ok(self.connection.execute("DELETE FROM received WHERE time < ?", [forgotten]).map(drop)?)
    }

    fn take_unshipped(&self) -> Result<Vec<Batch>> {
        let (connection, mut names) = (&self.connection, Names::default());
        let (mut batches, mut batch, mut bytes) = (Vec::new(), Batch::default(), 0);
        let mut count = |batch: &mut Batch, more: usize| {
            bytes += more;
            if bytes > SHIPMENT_BYTES {
                bytes = 0;
                batches.push(std::mem::take(batch));
            }
        };
        let sql = "DELETE FROM figures WHERE step = ? RETURNING time, subject, total, ttls, parts";
        for found in connection.prepare(sql)?.query_map([UNSHIPPED], |it| it.try_into())? {
            let (time, subject, total, ttls, parts): (_, _, _, f64, Vec<u8>) = found?;
            let (subject, parts) =
                (names.text(connection, subject)?, names.parts(connection, &parts)?);
            let size = 64
                + subject.len()
                + parts.iter().map(|it| 64 + it.name.len() + it.site.len()).sum::<usize>();
            batch.rows.push(Row { time, subject, total, ttls: ttls as u64, parts });
            count(&mut batch, size);
        }
        let sql = format!(
            "UPDATE events SET unshipped = 0 WHERE unshipped RETURNING {}",
            events::COLUMNS
        );
        for event in connection.prepare(&sql)?.query_map([], events::read)? {
            let event = event?;
            let size = 1024 + event.message.len();
            batch.events.push(event);
            count(&mut batch, size);
        }
        batches.extend(Some(batch).filter(|it| *it != Batch::default()));
        Ok(batches)
    }
}
