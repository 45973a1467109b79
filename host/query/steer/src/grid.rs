//! Counters with a row for each core.

use crate::Counter;

const PER_LINE: usize = 8;

/// A cache line, so that no two cores write to the same one.
#[derive(Default)]
#[repr(align(64))]
struct Line([Counter; PER_LINE]);

pub(crate) struct Grid {
    lines: Box<[Line]>,
    lines_per_core: usize,
}

impl Grid {
    pub(crate) fn new(columns: usize, cores: usize) -> Self {
        let lines_per_core = columns.div_ceil(PER_LINE);
        let lines = (0..lines_per_core * cores).map(|_| Line::default()).collect();
        Self { lines, lines_per_core }
    }

    /// A rehearsal is on no core, and has no row.
    #[inline]
    pub(crate) fn cell(&self, core: Option<usize>, column: usize) -> Option<&Counter> {
        let line = self.lines.get(core? * self.lines_per_core + column / PER_LINE)?;
        Some(&line.0[column % PER_LINE])
    }

    #[inline]
    pub(crate) fn add(&self, core: Option<usize>, column: usize, count: u64) {
        if let Some(cell) = self.cell(core, column) {
            cell.add(count);
        }
    }

    pub(crate) fn total(&self, column: usize) -> u64 {
        (0..).map_while(|core| self.cell(Some(core), column)).map(Counter::get).sum()
    }
}
