//! The stored form of a row's parts: one MessagePack list, with ids instead of names.
//!
//! A table row for each endpoint would take several times as much space, and as many more writes.

use std::collections::HashMap;

use anyhow::Result;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use crate::Part;

/// A [`Part`] as it is stored. It is encoded as an array, so the order of the fields must not change.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredPart {
    pub(crate) name_id: i64,
    pub(crate) site_id: i64,
    pub(crate) count: u64,
    pub(crate) samples: u64,
    pub(crate) mean: f32,
}

impl StoredPart {
    fn key(&self) -> (i64, i64) {
        (self.name_id, self.site_id)
    }

    fn sum(&self) -> f64 {
        f64::from(self.mean) * self.samples as f64
    }

    fn merge(&mut self, other: &Self) {
        let sum = self.sum() + other.sum();
        self.count = self.count.saturating_add(other.count);
        self.samples = self.samples.saturating_add(other.samples);
        self.mean = (sum / self.samples.max(1) as f64) as f32;
    }
}

/// Sorts the parts, merges those with the same name and site, and encodes them.
pub(crate) fn encode(mut parts: Vec<StoredPart>) -> Vec<u8> {
    parts.sort_by_key(StoredPart::key);
    parts.dedup_by(|later, first| {
        let is_same = later.key() == first.key();
        if is_same {
            first.merge(later);
        }
        is_same
    });

    rmp_serde::to_vec(&parts).unwrap_or_default()
}

/// Decodes a list of parts. A corrupt list is treated as empty.
pub(crate) fn decode(bytes: &[u8]) -> Vec<StoredPart> {
    rmp_serde::from_slice(bytes).unwrap_or_default()
}

/// A cache of the `names` table, by id.
#[derive(Default)]
pub(crate) struct NameCache(HashMap<i64, String>);

impl NameCache {
    pub(crate) fn name(&mut self, connection: &Connection, id: i64) -> Result<String> {
        if let Some(name) = self.0.get(&id) {
            return Ok(name.clone());
        }

        let mut statement = connection.prepare_cached("SELECT text FROM names WHERE id = ?")?;
        let name: String = statement.query_one([id], |row| row.get(0))?;
        self.0.insert(id, name.clone());
        Ok(name)
    }

    /// Decodes a list of parts, and looks up their names.
    pub(crate) fn decode_parts(
        &mut self,
        connection: &Connection,
        bytes: &[u8],
    ) -> Result<Vec<Part>> {
        let to_part = |stored: StoredPart| {
            Ok(Part {
                name: self.name(connection, stored.name_id)?,
                site: self.name(connection, stored.site_id)?,
                count: stored.count,
                samples: stored.samples,
                sum: stored.sum(),
            })
        };
        decode(bytes).into_iter().map(to_part).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_merged_and_stored_as_arrays() {
        let part =
            |name_id, samples, mean| StoredPart { name_id, site_id: 9, count: 1, samples, mean };
        let bytes = encode(vec![part(2, 1, 8.0), part(1, 0, 0.0), part(2, 3, 4.0)]);

        let released_form: [(i64, i64, u64, u64, f32); 2] = [(1, 9, 1, 0, 0.0), (2, 9, 2, 4, 5.0)];
        assert_eq!(bytes, rmp_serde::to_vec(&released_form[..]).unwrap());
    }
}
