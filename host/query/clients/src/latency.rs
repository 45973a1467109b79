//! Measured RTTs between resolver groups and sites. Workers only read them.
//!
//! Times are Unix seconds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::table::{AtomicTable, Row, join_word, split_word};

/// The word of a row that holds a hash of the group's last proved address, and the proof's time.
pub(crate) const PROOF_WORD: usize = 0;
/// The word of a row that holds when the sites were last asked to probe the group.
pub(crate) const REQUESTED_WORD: usize = 1;
/// From this word on, a row holds one measurement for each site.
const FIRST_SITE_WORD: usize = 2;

/// A measurement is protected from a less complete one for this long.
const PROTECTED_SECONDS: u32 = 86_400;

// The low half of a measurement's word has two bits for the reach, a flag, and the RTT.
const REACH_SHIFT: u32 = 30;
const REFLECTED_FLAG: u32 = 1 << 29;
const MICROSECONDS_MASK: u32 = REFLECTED_FLAG - 1;

/// How far towards a resolver a measurement got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reach {
    /// The resolver replied to a probe.
    Full,
    /// Only a router on the path replied.
    Partial,
    /// Nothing replied. This is stored so that the group is not probed again at once.
    #[serde(rename = "nothing")]
    Unreachable,
    /// The resolver itself was measured, by reflection.
    Reflected,
}

/// A measured RTT between one resolver group and one site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RttMeasurement {
    pub microseconds: u32,
    pub reach: Reach,
    /// When it was measured, in Unix seconds.
    pub measured_at: u32,
}

impl RttMeasurement {
    /// Returns whether the measurement reached the resolver itself.
    #[inline]
    pub(crate) fn is_complete(self) -> bool {
        matches!(self.reach, Reach::Full | Reach::Reflected)
    }

    /// Encodes the measurement for the table and for disk. The result is never 0.
    pub fn to_word(self) -> u64 {
        let reach = match self.reach {
            Reach::Full => 1 << REACH_SHIFT,
            Reach::Partial => 2 << REACH_SHIFT,
            Reach::Unreachable => 3 << REACH_SHIFT,
            Reach::Reflected => 1 << REACH_SHIFT | REFLECTED_FLAG,
        };

        join_word(self.measured_at, reach | self.microseconds.min(MICROSECONDS_MASK))
    }

    /// Decodes the result of [`Self::to_word`]. A word of 0 holds no measurement.
    #[inline]
    pub fn from_word(word: u64) -> Option<Self> {
        let (measured, low) = split_word(word);
        let reach = match low >> REACH_SHIFT {
            0 => return None,
            1 if low & REFLECTED_FLAG == 0 => Reach::Full,
            1 => Reach::Reflected,
            2 => Reach::Partial,
            _ => Reach::Unreachable,
        };

        Some(Self { microseconds: low & MICROSECONDS_MASK, reach, measured_at: measured })
    }

    /// Returns the age in seconds.
    ///
    /// After the clock is set back a measurement may lie in the future. Its distance from now then
    /// counts as its age.
    #[inline]
    pub fn age(self, now: u32) -> u32 {
        now.abs_diff(self.measured_at)
    }

    /// Returns whether this measurement should be kept in place of a `newer` one.
    fn outranks(self, newer: Self) -> bool {
        let is_more_complete = match newer.reach {
            // One round of lost probes must not erase a measurement.
            Reach::Unreachable => self.reach != Reach::Unreachable,
            // A router on the path must not replace a resolver that ignores probes but reflects.
            Reach::Partial => self.reach == Reach::Reflected,
            Reach::Full | Reach::Reflected => false,
        };

        is_more_complete && self.age(newer.measured_at) < PROTECTED_SECONDS
    }
}

/// A table of RTTs, with a row for each resolver group and a column for each site.
pub struct LatencyTable {
    pub(crate) table: AtomicTable,
    sites: Vec<String>,
    capacity: usize,
    version: AtomicU64,
}

impl LatencyTable {
    /// Creates an empty table for `capacity` groups and the `sites` that are measured.
    pub fn new(sites: Vec<String>, capacity: usize, secret: u64) -> Self {
        let table = AtomicTable::new(capacity, FIRST_SITE_WORD + sites.len(), secret);
        // The version starts at a random value, so that a table which replaces another does not
        // appear to be saved already.
        Self { table, sites, capacity, version: AtomicU64::new(secret) }
    }

    /// Returns the names of the measured sites, in column order.
    pub fn sites(&self) -> &[String] {
        &self.sites
    }

    /// Returns the number of groups that the table was sized for.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Returns the number of groups in the table.
    pub fn group_count(&self) -> u64 {
        self.table.len()
    }

    /// Returns a counter that changes whenever a measurement does.
    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    /// Stores a probe's result, and returns whether it was accepted.
    ///
    /// Only groups that the sites were asked to probe are accepted, so an agent cannot fill the
    /// table.
    pub fn record(&self, group: u64, site: &str, measurement: RttMeasurement) -> bool {
        let row = self.table.get(group).filter(|row| row[REQUESTED_WORD].load(Relaxed) != 0);
        row.is_some_and(|row| self.write(row, site, measurement))
    }

    /// Returns the column of a site, if the site is measured.
    pub(crate) fn column(&self, site: &str) -> Option<usize> {
        self.sites.iter().position(|name| name == site)
    }

    /// Stores a measurement unless the old one outranks it. Returns whether the site is measured.
    pub(crate) fn write(&self, row: &Row, site: &str, measurement: RttMeasurement) -> bool {
        let Some(column) = self.column(site) else { return false };

        if !read_measurement(row, column).is_some_and(|old| old.outranks(measurement)) {
            row[FIRST_SITE_WORD + column].store(measurement.to_word(), Relaxed);
        }
        self.version.fetch_add(1, Relaxed);
        true
    }

    /// Returns each group with its proof word and an encoded measurement for each site.
    pub fn export(&self) -> impl Iterator<Item = (u64, u64, Vec<u64>)> {
        self.table.iter().map(|(group, row)| {
            let words = row[FIRST_SITE_WORD..].iter().map(|word| word.load(Relaxed)).collect();
            (group, row[PROOF_WORD].load(Relaxed), words)
        })
    }

    /// Returns a function that imports the rows exported by a table that had these `sites`.
    pub fn importer(&self, sites: &[String]) -> impl Fn((u64, u64, Vec<u64>)) + use<'_> {
        let columns: Vec<_> = sites.iter().map(|site| self.column(site)).collect();

        move |(group, proof, words)| {
            let row = self.table.get_or_insert(group, |_| None);
            let Some(row) = row.filter(|_| group != 0) else { return };

            row[PROOF_WORD].store(proof, Relaxed);
            for (word, column) in words.into_iter().zip(&columns) {
                if let Some(column) = column {
                    row[FIRST_SITE_WORD + column].store(word, Relaxed);
                }
            }
        }
    }
}

#[inline]
pub(crate) fn read_measurement(row: &Row, column: usize) -> Option<RttMeasurement> {
    RttMeasurement::from_word(row.get(FIRST_SITE_WORD + column)?.load(Relaxed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_form_of_each_reach_is_stable() {
        let cases = [
            (Reach::Full, 0x7_4000_0009),
            (Reach::Reflected, 0x7_6000_0009),
            (Reach::Partial, 0x7_8000_0009),
            (Reach::Unreachable, 0x7_c000_0009),
        ];

        for (reach, word) in cases {
            let measurement = RttMeasurement { microseconds: 9, reach, measured_at: 7 };
            assert_eq!(measurement.to_word(), word);
            assert_eq!(RttMeasurement::from_word(word), Some(measurement));
        }
        assert_eq!(RttMeasurement::from_word(0), None);
    }
}
