//! How well each resolver's round trips predict its clients', for the cores to read.

use std::sync::atomic::Ordering::Relaxed;

use crate::table::Table;

/// Only one thread may write it.
pub struct Confidences(Table);

impl Confidences {
    pub const GROUPS: usize = 250_000;

    pub fn new(secret: u64) -> Self {
        Self(Table::new(Self::GROUPS, 1, secret))
    }

    #[inline]
    pub(crate) fn get(&self, group: u64) -> Option<f64> {
        // 0 is a row that is being made.
        Some(self.0.find(group)?[0].load(Relaxed).checked_sub(1)? as f64 / 1000.0)
    }

    pub fn set(&self, group: u64, confidence: Option<f64>) {
        match confidence {
            Some(it) => {
                _ = self
                    .0
                    .claim(group, |_| None)
                    .map(|row| row[0].store(1 + (1000.0 * it) as u64, Relaxed))
            }
            None => self.0.remove(group),
        }
    }
}
