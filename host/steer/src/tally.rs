//! Counts a service's answers.

use crate::Counter;

const PER_LINE: usize = 8;

/// A cache line, so that no two cores write to the same one.
#[derive(Default)]
#[repr(align(64))]
struct Line([Counter; PER_LINE]);

/// Answers by endpoint, and those made without the policy. Each core has a row of its own.
pub struct Tally {
    lines: Box<[Line]>,
    lines_per_core: usize,
    endpoints: usize,
}

impl Tally {
    pub fn new(endpoints: usize, cores: usize) -> Self {
        let lines_per_core = (endpoints + 1).div_ceil(PER_LINE);
        let lines = (0..lines_per_core * cores).map(|_| Line::default()).collect();
        Self { lines, lines_per_core, endpoints }
    }

    /// Starts from the counts of a service's earlier form. `earlier_index` says where each
    /// endpoint was in it.
    pub fn inherit(&mut self, earlier: &Self, earlier_index: impl Fn(usize) -> Option<usize>) {
        for endpoint in 0..self.endpoints {
            self.add(0, endpoint, earlier_index(endpoint).map_or(0, |at| earlier.answers(at)));
        }
        self.add(0, self.endpoints, earlier.fallbacks());
    }

    /// How often the endpoint at this index of the service has been answered.
    pub fn answers(&self, endpoint: usize) -> u64 {
        let rows = self.lines.chunks(self.lines_per_core);
        let lines = rows.filter_map(|row| row.get(endpoint / PER_LINE));
        lines.map(|line| line.0[endpoint % PER_LINE].get()).sum()
    }

    /// How many answers the host made because a policy could not.
    pub fn fallbacks(&self) -> u64 {
        self.answers(self.endpoints)
    }

    #[inline]
    pub(crate) fn add(&self, core: usize, column: usize, count: u64) {
        if let Some(line) = self.lines.get(core * self.lines_per_core + column / PER_LINE) {
            line.0[column % PER_LINE].add(count);
        }
    }

    pub(crate) fn add_fallback(&self, core: usize) {
        self.add(core, self.endpoints, 1);
    }
}
