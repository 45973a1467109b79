//! Counts a service's answers.

use std::sync::{Mutex, PoisonError};

use crate::worker_counters::PerWorkerCounters;

// Counter columns. There is one per endpoint, starting at `FIRST_ENDPOINT`.
const REPLIES: usize = 0;
const TTL_SUM: usize = 1;
const FALLBACKS: usize = 2;
const FIRST_ENDPOINT: usize = 3;

/// The answer counters of one service.
pub struct AnswerCounters {
    counters: PerWorkerCounters,
    /// The total of each column when the deltas were last taken.
    baseline: Mutex<Box<[u64]>>,
}

/// The increase in a service's counters since the deltas were last taken.
#[derive(Default)]
pub struct AnswerDeltas {
    pub replies: u64,
    /// The sum of the replies' TTLs.
    pub ttl_sum: u64,
    /// The number of answers with each endpoint.
    pub answers: Vec<u64>,
}

impl AnswerCounters {
    /// Creates counters that start at zero.
    pub fn new(endpoints: usize, workers: usize) -> Self {
        let columns = FIRST_ENDPOINT + endpoints;
        Self {
            counters: PerWorkerCounters::new(columns, workers),
            baseline: Mutex::new(vec![0; columns].into()),
        }
    }

    /// Continues from the totals of the service's previous version, without reporting them as
    /// deltas. `previous_index` maps an endpoint's index to its index in that version.
    pub fn inherit(&mut self, previous: &Self, previous_index: impl Fn(usize) -> Option<usize>) {
        let baseline = self.baseline.get_mut().unwrap_or_else(PoisonError::into_inner);
        for (column, total) in baseline.iter_mut().enumerate() {
            *total = match column.checked_sub(FIRST_ENDPOINT) {
                Some(endpoint) => {
                    previous_index(endpoint).map_or(0, |index| previous.answers(index))
                }
                None => previous.counters.total(column),
            };
            self.counters.add(Some(0), column, *total);
        }
    }

    /// Returns how many replies included the endpoint with this index.
    pub fn answers(&self, endpoint: usize) -> u64 {
        self.counters.total(FIRST_ENDPOINT + endpoint)
    }

    /// Returns how many replies included any of the service's endpoints.
    pub fn replies(&self) -> u64 {
        self.counters.total(REPLIES)
    }

    /// Returns how many decisions the host made because a policy could not.
    pub fn fallbacks(&self) -> u64 {
        self.counters.total(FALLBACKS)
    }

    /// Returns the increase since the last call, or `None` if there is none. Each count is
    /// reported exactly once.
    pub fn take_deltas(&self) -> Option<AnswerDeltas> {
        let mut baseline = self.baseline.lock().unwrap_or_else(PoisonError::into_inner);
        let is_unchanged = baseline
            .iter()
            .enumerate()
            .all(|(column, &total)| self.counters.total(column) == total);
        if is_unchanged {
            return None;
        }

        let mut deltas = Vec::with_capacity(baseline.len());
        for (column, previous) in baseline.iter_mut().enumerate() {
            let total = self.counters.total(column);
            deltas.push(total.wrapping_sub(*previous));
            *previous = total;
        }

        let answers = deltas.split_off(FIRST_ENDPOINT);
        Some(AnswerDeltas { replies: deltas[REPLIES], ttl_sum: deltas[TTL_SUM], answers })
    }

    #[inline]
    pub(crate) fn add_reply(&self, worker: Option<usize>, endpoints: &[u16], ttl: u32) {
        self.counters.add(worker, REPLIES, 1);
        self.counters.add(worker, TTL_SUM, ttl.into());
        for &endpoint in endpoints {
            self.counters.add(worker, FIRST_ENDPOINT + usize::from(endpoint), 1);
        }
    }

    #[inline]
    pub(crate) fn add_fallback(&self, worker: Option<usize>) {
        self.counters.add(worker, FALLBACKS, 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deltas_sum_all_workers_and_are_reported_once() {
        let counters = AnswerCounters::new(10, 2);
        counters.add_reply(Some(0), &[0, 9], 30);
        counters.add_reply(Some(1), &[9], 10);
        counters.add_reply(None, &[9], 10);

        let deltas = counters.take_deltas().unwrap();
        assert_eq!((deltas.replies, deltas.ttl_sum), (2, 40));
        assert_eq!((deltas.answers[0], deltas.answers[9]), (1, 2));
        assert!(counters.take_deltas().is_none());
    }

    #[test]
    fn inherited_totals_follow_their_endpoints_and_are_not_deltas() {
        let previous = AnswerCounters::new(2, 1);
        previous.add_reply(Some(0), &[1], 30);

        let mut counters = AnswerCounters::new(2, 1);
        counters.inherit(&previous, |endpoint| (endpoint == 0).then_some(1));
        assert_eq!((counters.replies(), counters.answers(0), counters.answers(1)), (1, 1, 0));
        assert!(counters.take_deltas().is_none());
    }
}
