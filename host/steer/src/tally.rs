//! Counts a service's answers.

use crate::grid::Grid;

/// Answers by endpoint, and those made without the policy.
pub struct Tally {
    grid: Grid,
    endpoints: usize,
}

impl Tally {
    pub fn new(endpoints: usize, cores: usize) -> Self {
        Self { grid: Grid::new(endpoints + 1, cores), endpoints }
    }

    /// Starts from the counts of a service's earlier form. `earlier_index` says where each
    /// endpoint was in it.
    pub fn inherit(&mut self, earlier: &Self, earlier_index: impl Fn(usize) -> Option<usize>) {
        for endpoint in 0..self.endpoints {
            let answers = earlier_index(endpoint).map_or(0, |at| earlier.answers(at));
            self.grid.add(Some(0), endpoint, answers);
        }
        self.grid.add(Some(0), self.endpoints, earlier.fallbacks());
    }

    /// How often the endpoint at this index of the service has been answered.
    pub fn answers(&self, endpoint: usize) -> u64 {
        self.grid.total(endpoint)
    }

    /// How many answers the host made because a policy could not.
    pub fn fallbacks(&self) -> u64 {
        self.grid.total(self.endpoints)
    }

    #[inline]
    pub(crate) fn add_answer(&self, core: Option<usize>, endpoint: u16) {
        self.grid.add(core, endpoint.into(), 1);
    }

    pub(crate) fn add_fallback(&self, core: Option<usize>) {
        self.grid.add(core, self.endpoints, 1);
    }
}
