//! The state that workers share with the demand estimator. Workers queue their answers, and read
//! the estimates.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;

use crate::mix64;
use crate::table::{AtomicTable, join_word, split_word};

/// This covers 50 ms at full speed on several workers. Further answers are dropped.
const MAX_QUEUED_ANSWERS: usize = 32_768;

/// One address that a worker has put in a reply.
#[derive(Clone, Copy, Debug)]
pub struct AnswerEvent {
    /// The service's salt.
    pub service: u64,
    /// The client group, in the form of [`crate::Client::group`].
    pub group: u64,
    pub endpoint: u16,
    pub is_ipv6: bool,
    /// The address's index in the reply, and the number of addresses in the reply.
    pub position: (u8, u8),
    /// Whether the group comes from an ECS option rather than from the resolver's address.
    pub is_ecs: bool,
    /// Whether a spare address replaced the endpoint's own.
    pub is_coloured: bool,
    pub ttl: u32,
    pub now_ms: u64,
}

/// A client group's estimated demand. The fields are those of `group-demand` in the WIT interface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DemandEstimate {
    pub rate: f64,
    pub peak: f64,
    pub total: f64,
    pub groups: u32,
    pub rank: f64,
}

/// The demand estimates of all services, and the queue of answers that feeds them.
///
/// Only one thread may write the estimates.
pub struct DemandTable {
    /// A group's row holds its rate and rank in the first word. A service's summary row holds the
    /// number of groups in the first word, and the peak and the total in the second.
    table: AtomicTable,
    pub answers: ArrayQueue<AnswerEvent>,
}

impl DemandTable {
    /// The pseudo-group under which a service's summary row is stored.
    pub const SUMMARY_GROUP: u64 = 0;

    /// Creates an empty table for `groups` client groups, whose hash is keyed by `secret`.
    pub fn new(groups: usize, secret: u64) -> Self {
        // The spare capacity holds the summary rows, and ensures that no group is rejected.
        Self {
            table: AtomicTable::new(2 * groups, 2, secret),
            answers: ArrayQueue::new(MAX_QUEUED_ANSWERS),
        }
    }

    /// Returns a group's demand for the service with this salt, if there is an estimate.
    #[inline]
    pub fn get(&self, service: u64, group: u64) -> Option<DemandEstimate> {
        let group_row = self.table.get(row_key(service, group))?;
        let (rate, rank) = unpack(group_row[0].load(Relaxed));

        let summary = self.table.get(row_key(service, Self::SUMMARY_GROUP))?;
        let (peak, total) = unpack(summary[1].load(Relaxed));
        let groups = summary[0].load(Relaxed) as u32;

        // Rows are written one at a time, so the summary may be out of step with the group's row.
        (rate > 0.0 && groups > 0).then(|| DemandEstimate {
            rate,
            peak: peak.max(rate),
            total: total.max(rate),
            groups,
            rank,
        })
    }

    /// Publishes a group's estimate.
    pub fn set_group(&self, service: u64, group: u64, rate: f64, rank: f64) {
        if let Some(row) = self.table.get_or_insert(row_key(service, group), |_| None) {
            row[0].store(pack(rate, rank), Relaxed);
        }
    }

    /// Publishes a service's summary.
    pub fn set_service(&self, service: u64, peak: f64, total: f64, groups: usize) {
        let key = row_key(service, Self::SUMMARY_GROUP);
        if let Some(row) = self.table.get_or_insert(key, |_| None) {
            row[0].store(groups as u64, Relaxed);
            row[1].store(pack(peak, total), Relaxed);
        }
    }

    /// Removes a group's estimate, or with [`Self::SUMMARY_GROUP`] the service's summary.
    pub fn remove(&self, service: u64, group: u64) {
        self.table.remove(row_key(service, group));
    }
}

fn pack(high: f64, low: f64) -> u64 {
    join_word((high as f32).to_bits(), (low as f32).to_bits())
}

#[inline]
fn unpack(word: u64) -> (f64, f64) {
    let (high, low) = split_word(word);
    (f32::from_bits(high).into(), f32::from_bits(low).into())
}

#[inline]
fn row_key(service: u64, group: u64) -> u64 {
    mix64(mix64(group) ^ service)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimate_needs_a_summary_and_never_exceeds_it() {
        let table = DemandTable::new(10, 0);
        table.set_group(1, 24, 8.0, 0.5);
        assert_eq!(table.get(1, 24), None);

        table.set_service(1, 4.0, 6.0, 2);
        let expected = DemandEstimate { rate: 8.0, peak: 8.0, total: 8.0, groups: 2, rank: 0.5 };
        assert_eq!(table.get(1, 24), Some(expected));
        assert_eq!(table.get(2, 24), None);

        table.remove(1, 24);
        assert_eq!(table.get(1, 24), None);
    }
}
