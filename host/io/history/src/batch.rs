//! What is added to the history at one time. Nodes send each other the same, with fields by name.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Batch {
    pub rows: Vec<Row>,
    pub events: Vec<Event>,
}

/// One subject's figures in one period.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    /// Seconds since 1970.
    pub time: u64,
    /// A service, [`crate::QUERIES`] or [`crate::LATENCY`].
    pub subject: String,
    pub total: u64,
    /// The sum of the replies' TTLs.
    pub ttls: u64,
    pub parts: Vec<Part>,
}

/// A count and a gauge of an endpoint, an outcome or a site.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    pub name: String,
    /// Empty for none.
    pub site: String,
    pub count: u64,
    pub samples: u64,
    pub sum: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Down,
    Up,
    Drain,
    Undrain,
    Policy,
    Reload,
    Push,
    Start,
    /// From a later release.
    #[default]
    #[serde(other)]
    Other,
}

/// Text that does not apply is empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Event {
    pub unix_ms: u64,
    pub kind: Kind,
    pub service: String,
    pub endpoint: String,
    pub site: String,
    pub message: String,
    pub by: String,
}

impl Batch {
    /// Takes in a later batch, and keeps one row for each subject, at its earliest time. That bounds what
    /// waits for a full disk, and loses no count.
    pub fn absorb(&mut self, later: Self) {
        let mut places: HashMap<_, _> =
            self.rows.iter().map(|it| it.subject.clone()).zip(0..).collect();
        for row in later.rows {
            let at = *places.entry(row.subject.clone()).or_insert(self.rows.len());
            match self.rows.get_mut(at) {
                Some(earlier) => earlier.absorb(row),
                None => self.rows.push(row),
            }
        }
        self.events.extend(later.events);
    }
}

impl Row {
    fn absorb(&mut self, later: Self) {
        (self.total, self.ttls) = (self.total + later.total, self.ttls + later.ttls);
        for part in later.parts {
            match self.parts.iter_mut().find(|it| (&it.name, &it.site) == (&part.name, &part.site))
            {
                Some(it) => {
                    (it.count, it.samples, it.sum) =
                        (it.count + part.count, it.samples + part.samples, it.sum + part.sum)
                }
                None => self.parts.push(part),
            }
        }
    }
}
