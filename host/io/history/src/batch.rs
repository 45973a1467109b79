//! The data that is added to the history in one transaction.
//!
//! Nodes also send batches to each other, with fields encoded by name, so do not rename a field.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Measurements and events that are recorded together.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Batch {
    pub rows: Vec<Row>,
    pub events: Vec<Event>,
}

/// The measurements of one subject in one period.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    /// A Unix time in seconds.
    pub time: u64,
    /// A service's name, [`crate::QUERIES`] or [`crate::LATENCY`].
    pub subject: String,
    pub total: u64,
    /// The sum of the replies' TTLs.
    pub ttls: u64,
    pub parts: Vec<Part>,
}

/// A counter and a gauge for one endpoint, outcome or site within a [`Row`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    pub name: String,
    /// The site's name, or empty if there is none.
    pub site: String,
    pub count: u64,
    /// The number of samples of the gauge.
    pub samples: u64,
    /// The sum of those samples.
    pub sum: f64,
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Kind")]
#[strum(serialize_all = "lowercase")]
pub enum EventKind {
    Down,
    Up,
    Drain,
    Undrain,
    Policy,
    Reload,
    Push,
    Start,
    /// A kind that a later release has added.
    #[default]
    #[serde(other)]
    Other,
}

/// A health change, an operator's action or a start. Text fields that do not apply are empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Event {
    pub unix_ms: u64,
    pub kind: EventKind,
    pub service: String,
    pub endpoint: String,
    pub site: String,
    pub message: String,
    /// Who caused the event.
    pub by: String,
}

impl Batch {
    /// Merges in a later batch, keeping one row per subject with the earliest time. This bounds the
    /// data that waits while the disk is full, without losing any count.
    pub fn merge(&mut self, later: Self) {
        let mut index_by_subject: HashMap<_, _> =
            self.rows.iter().map(|row| row.subject.clone()).zip(0..).collect();
        for row in later.rows {
            let index = *index_by_subject.entry(row.subject.clone()).or_insert(self.rows.len());
            match self.rows.get_mut(index) {
                Some(earlier) => earlier.merge(row),
                None => self.rows.push(row),
            }
        }

        self.events.extend(later.events);
    }
}

impl Row {
    fn merge(&mut self, later: Self) {
        self.total += later.total;
        self.ttls += later.ttls;

        for part in later.parts {
            let is_same =
                |earlier: &&mut Part| earlier.name == part.name && earlier.site == part.site;
            match self.parts.iter_mut().find(is_same) {
                Some(earlier) => {
                    earlier.count += part.count;
                    earlier.samples += part.samples;
                    earlier.sum += part.sum;
                }
                None => self.parts.push(part),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(time: u64, subject: &str, count: u64) -> Row {
        let part = Part { name: "a".into(), count, ..Part::default() };
        Row { time, subject: subject.into(), total: count, ttls: 30 * count, parts: vec![part] }
    }

    #[test]
    fn merging_keeps_one_row_per_subject_and_every_count() {
        let mut batch = Batch { rows: vec![row(60, "www", 1)], events: Vec::new() };
        batch.merge(Batch {
            rows: vec![row(120, "api", 2), row(120, "www", 4)],
            events: Vec::new(),
        });

        assert_eq!(batch.rows, [row(60, "www", 5), row(120, "api", 2)]);
    }
}
