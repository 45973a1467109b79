//! A row's parts as they are stored: one MessagePack list, with numbers in place of names. A row for
//! each endpoint would take several times the space, and as many more writes.

use std::collections::HashMap;

use anyhow::Result;
use rusqlite::Connection;

use crate::Part;

/// The name, the site, the count, the number of samples and their mean.
pub(crate) type Cell = (i64, i64, u64, u64, f32);

/// Sorts them, and adds up those of one part.
pub(crate) fn pack(mut cells: Vec<Cell>) -> Vec<u8> {
    cells.sort_by_key(|it| (it.0, it.1));
    cells.dedup_by(|later, first| {
        let is_same = (later.0, later.1) == (first.0, first.1);
        if is_same {
            let samples = first.3.saturating_add(later.3);
            let sum = f64::from(first.4) * first.3 as f64 + f64::from(later.4) * later.3 as f64;
            (first.2, first.3) = (first.2.saturating_add(later.2), samples);
            first.4 = (sum / samples.max(1) as f64) as f32;
        }
        is_same
    });
    rmp_serde::to_vec(&cells).unwrap_or_default()
}

/// What is damaged counts as nothing.
pub(crate) fn unpack(bytes: &[u8]) -> Vec<Cell> {
    rmp_serde::from_slice(bytes).unwrap_or_default()
}

/// Turns numbers back into names.
#[derive(Default)]
pub(crate) struct Names(HashMap<i64, String>);

impl Names {
    pub(crate) fn text(&mut self, connection: &Connection, id: i64) -> Result<String> {
        if let Some(text) = self.0.get(&id) {
            return Ok(text.clone());
        }
        let mut statement = connection.prepare_cached("SELECT text FROM names WHERE id = ?")?;
        let text: String = statement.query_one([id], |it| it.get(0))?;
        Ok(self.0.entry(id).or_insert(text).clone())
    }

    pub(crate) fn parts(&mut self, connection: &Connection, bytes: &[u8]) -> Result<Vec<Part>> {
        let part = |(name, site, count, samples, mean): Cell| {
            let (name, site) = (self.text(connection, name)?, self.text(connection, site)?);
            Ok(Part { name, site, count, samples, sum: f64::from(mean) * samples as f64 })
        };
        unpack(bytes).into_iter().map(part).collect()
    }
}
