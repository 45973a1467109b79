//! A table of counters with one row per worker.

use crate::Counter;

const COUNTERS_PER_LINE: usize = 8;

/// Rows consist of whole cache lines, so that no two workers write to the same line.
#[derive(Default)]
#[repr(align(64))]
struct CacheLine([Counter; COUNTERS_PER_LINE]);

/// Counters that each worker writes in its own row, and that readers sum by column.
pub(crate) struct PerWorkerCounters {
    lines: Box<[CacheLine]>,
    lines_per_worker: usize,
}

impl PerWorkerCounters {
    pub(crate) fn new(columns: usize, workers: usize) -> Self {
        let lines_per_worker = columns.div_ceil(COUNTERS_PER_LINE);
        let lines = (0..lines_per_worker * workers).map(|_| CacheLine::default()).collect();
        Self { lines, lines_per_worker }
    }

    /// Returns a worker's counter. A dry run has no worker, and so no counter.
    #[inline]
    pub(crate) fn get(&self, worker: Option<usize>, column: usize) -> Option<&Counter> {
        let line = self.lines.get(worker? * self.lines_per_worker + column / COUNTERS_PER_LINE)?;
        Some(&line.0[column % COUNTERS_PER_LINE])
    }

    #[inline]
    pub(crate) fn add(&self, worker: Option<usize>, column: usize, count: u64) {
        if let Some(counter) = self.get(worker, column) {
            counter.add(count);
        }
    }

    /// Returns the sum of a column over all workers.
    pub(crate) fn total(&self, column: usize) -> u64 {
        (0..).map_while(|worker| self.get(Some(worker), column)).map(Counter::get).sum()
    }
}
