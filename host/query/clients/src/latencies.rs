//! Measured round trips between client groups and sites. Cores only read them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::table::{Row, Table, join, split};

/// The words of a row. One for each site follows. Times are seconds since 1970.
///
/// A hash of the group's address that was proved last, and when.
pub(crate) const PROOF: usize = 0;
/// When the sites were last asked to probe the group.
pub(crate) const ASKED: usize = 1;
const FIGURES: usize = 2;

const KEPT_SECONDS: u32 = 86_400;
const MICROSECONDS: u32 = REFLECTED - 1;
const REFLECTED: u32 = 1 << 29;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reach {
    Full,
    /// Only a router on the way replied.
    Partial,
    /// Nothing replied, which is kept so that the group is left alone for a while.
    Nothing,
    /// As full, but by reflection.
    Reflected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Figure {
    pub microseconds: u32,
    pub reach: Reach,
    pub measured: u32,
}

impl Figure {
    pub(crate) fn is_full(self) -> bool {
        matches!(self.reach, Reach::Full | Reach::Reflected)
    }

    /// The form in the table and on disk, in which 0 is no figure.
    pub fn to_word(self) -> u64 {
        let kind = [1 << 30, 2 << 30, 3 << 30, 1 << 30 | REFLECTED][self.reach as usize];
        join(self.measured, kind | self.microseconds.min(MICROSECONDS))
    }

    #[inline]
    pub fn from_word(word: u64) -> Option<Self> {
        let (measured, low) = split(word);
        let reach = [
            None,
            Some(if low & REFLECTED == 0 { Reach::Full } else { Reach::Reflected }),
            Some(Reach::Partial),
            Some(Reach::Nothing),
        ];
        Some(Self {
            microseconds: low & MICROSECONDS,
            reach: reach[(low >> 30) as usize]?,
            measured,
        })
    }

    /// One from the future, as after the clock was set back, is as old as it is early.
    #[inline]
    pub fn age(self, now: u32) -> u32 {
        now.abs_diff(self.measured)
    }
}

pub struct Latencies {
    pub(crate) table: Table,
    sites: Vec<String>,
    groups: usize,
    changes: AtomicU64,
}

impl Latencies {
    /// `sites` are those that are measured.
    pub fn new(sites: Vec<String>, groups: usize, secret: u64) -> Self {
        let table = Table::new(groups, FIGURES + sites.len(), secret);
        // A table that takes over from another must not seem to be saved already.
        Self { table, sites, groups, changes: AtomicU64::new(secret) }
    }

    pub fn sites(&self) -> &[String] {
        &self.sites
    }

    pub fn capacity(&self) -> usize {
        self.groups
    }

    pub fn groups(&self) -> u64 {
        self.table.len()
    }

    /// Moves whenever a figure does.
    pub fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    /// Takes a figure only for a group that the sites were asked about, and returns whether it did.
    /// An agent thus cannot fill the table.
    pub fn record(&self, group: u64, site: &str, figure: Figure) -> bool {
        let row = self.table.find(group).filter(|row| row[ASKED].load(Relaxed) != 0);
        row.is_some_and(|row| self.write(row, site, figure))
    }

    pub(crate) fn write(&self, row: &Row, site: &str, figure: Figure) -> bool {
        let Some(column) = self.sites.iter().position(|it| it == site) else {
            return false;
        };
        // One round of lost probes must not cost the figure that there is.
        // Nor must a router on the way stand in for a resolver that takes no probes, but reflects.
        let is_better = |old: Figure| {
            let says_more = match figure.reach {
                Reach::Nothing => old.reach != Reach::Nothing,
                Reach::Partial => old.reach == Reach::Reflected,
                Reach::Full | Reach::Reflected => false,
            };
            says_more && old.age(figure.measured) < KEPT_SECONDS
        };
        if !self::figure(row, column).is_some_and(is_better) {
            row[FIGURES + column].store(figure.to_word(), Relaxed);
        }
        self.changes.fetch_add(1, Relaxed);
        true
    }

    /// Each group with its proof, and a word for each site.
    pub fn export(&self) -> impl Iterator<Item = (u64, u64, Vec<u64>)> {
        let words = |row: &Row| row[FIGURES..].iter().map(|it| it.load(Relaxed)).collect();
        self.table.iter().map(move |(group, row)| (group, row[PROOF].load(Relaxed), words(row)))
    }

    /// Returns what takes in the rows that a table of these sites has exported.
    pub fn importer(&self, sites: &[String]) -> impl Fn((u64, u64, Vec<u64>)) + use<'_> {
        let columns: Vec<_> =
            sites.iter().map(|site| self.sites.iter().position(|it| it == site)).collect();
        move |(group, proof, words)| {
            let Some(row) = self.table.claim(group, |_| None).filter(|_| group != 0) else {
                return;
            };
            row[PROOF].store(proof, Relaxed);
            for (word, column) in words.into_iter().zip(&columns) {
                column.iter().for_each(|column| row[FIGURES + column].store(word, Relaxed));
            }
        }
    }
}

#[inline]
pub(crate) fn figure(row: &Row, column: usize) -> Option<Figure> {
    Figure::from_word(row.get(FIGURES + column)?.load(Relaxed))
}
