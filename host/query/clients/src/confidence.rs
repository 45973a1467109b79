//! How well each resolver's RTTs predict those of its clients.

use std::sync::atomic::Ordering::Relaxed;

use crate::table::AtomicTable;

/// A confidence is stored in thousandths, plus 1. A row that is still being inserted holds 0.
const SCALE: f64 = 1000.0;

/// The confidence of each resolver group, from 0 to 1.
///
/// Workers read it. Only one thread may write it.
pub struct ConfidenceTable(AtomicTable);

impl ConfidenceTable {
    /// The number of resolver groups that the table holds.
    pub const MAX_GROUPS: usize = 250_000;

    /// Creates an empty table whose hash is keyed by `secret`.
    pub fn new(secret: u64) -> Self {
        Self(AtomicTable::new(Self::MAX_GROUPS, 1, secret))
    }

    #[inline]
    pub(crate) fn get(&self, group: u64) -> Option<f64> {
        let stored = self.0.get(group)?[0].load(Relaxed);
        Some(stored.checked_sub(1)? as f64 / SCALE)
    }

    /// Sets or removes a group's confidence.
    pub fn set(&self, group: u64, confidence: Option<f64>) {
        let Some(confidence) = confidence else { return self.0.remove(group) };

        if let Some(row) = self.0.get_or_insert(group, |_| None) {
            row[0].store(1 + (SCALE * confidence) as u64, Relaxed);
        }
    }
}
