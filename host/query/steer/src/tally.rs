//! Counts a service's answers.

use std::sync::{Mutex, PoisonError};

use crate::grid::Grid;

/// The columns of the grid. One for each endpoint follows.
const REPLIES: usize = 0;
const TTLS: usize = 1;
const FALLBACKS: usize = 2;
const ENDPOINTS: usize = 3;

pub struct Tally {
    grid: Grid,
    /// Each column's total when gains were last taken.
    taken: Mutex<Box<[u64]>>,
}

/// What a tally has counted since it was last asked.
#[derive(Default)]
pub struct Gains {
    pub replies: u64,
    /// The sum of their TTLs.
    pub ttls: u64,
    /// By endpoint.
    pub answers: Vec<u64>,
}

impl Tally {
    pub fn new(endpoints: usize, cores: usize) -> Self {
        let columns = ENDPOINTS + endpoints;
        Self { grid: Grid::new(columns, cores), taken: Mutex::new(vec![0; columns].into()) }
    }

    /// Starts from the counts of a service's earlier form, which are no gains of this one.
    /// `earlier_index` says where each endpoint was in it.
    pub fn inherit(&mut self, earlier: &Self, earlier_index: impl Fn(usize) -> Option<usize>) {
        let taken = self.taken.get_mut().unwrap_or_else(PoisonError::into_inner);
        for (column, taken) in taken.iter_mut().enumerate() {
            *taken = match column.checked_sub(ENDPOINTS) {
                Some(endpoint) => earlier_index(endpoint).map_or(0, |at| earlier.answers(at)),
                None => earlier.grid.total(column),
            };
            self.grid.add(Some(0), column, *taken);
        }
    }

    /// How often the endpoint at this index of the service has been answered.
    pub fn answers(&self, endpoint: usize) -> u64 {
        self.grid.total(ENDPOINTS + endpoint)
    }

    /// How many replies have held any of its endpoints.
    pub fn replies(&self) -> u64 {
        self.grid.total(REPLIES)
    }

    /// How many answers the host made because a policy could not.
    pub fn fallbacks(&self) -> u64 {
        self.grid.total(FALLBACKS)
    }

    /// None if there are none. Each count is returned exactly once.
    pub fn take_gains(&self) -> Option<Gains> {
        let mut taken = self.taken.lock().unwrap_or_else(PoisonError::into_inner);
        if taken.iter().enumerate().all(|(column, &it)| self.grid.total(column) == it) {
            return None;
        }
        let gain = |(column, taken): (usize, &mut u64)| {
            let total = self.grid.total(column);
            total.wrapping_sub(std::mem::replace(taken, total))
        };
        let mut gains: Vec<_> = taken.iter_mut().enumerate().map(gain).collect();
        let answers = gains.split_off(ENDPOINTS);
        Some(Gains { replies: gains[REPLIES], ttls: gains[TTLS], answers })
    }

    #[inline]
    pub(crate) fn add_reply(&self, core: Option<usize>, endpoints: &[u16], ttl: u32) {
        self.grid.add(core, REPLIES, 1);
        self.grid.add(core, TTLS, ttl.into());
        for &endpoint in endpoints {
            self.grid.add(core, ENDPOINTS + usize::from(endpoint), 1);
        }
    }

    pub(crate) fn add_fallback(&self, core: Option<usize>) {
        self.grid.add(core, FALLBACKS, 1);
    }
}
