//! Weighted rendezvous hashing.

use crate::random::{fraction, mix};
use crate::{Pool, Query};

/// Maps keys to endpoints in proportion to their weights. When an endpoint leaves, only its
/// own keys move; when it returns, they all return. The order of the pool does not matter.
///
/// The mapping is the same in every release. Its cost grows with the size of the pool.
#[derive(Default)]
pub struct ConsistentHash {
    /// Each endpoint's key and the inverse of its weight.
    members: Vec<(u64, f64)>,
}

impl ConsistentHash {
    /// Uses the configured weights. Build it in `update`.
    pub fn new(pool: &Pool) -> Self {
        let members =
            pool.endpoints.iter().map(|endpoint| (endpoint.key, 1.0 / f64::from(endpoint.weight)));
        Self { members: members.collect() }
    }

    /// The best endpoint for `key` among those that the reply does not contain yet.
    pub fn pick(&self, key: u64, query: &Query) -> usize {
        // Each endpoint draws an exponential waiting time at the rate of its weight, and the
        // earliest wins.
        let mut winner = 0;
        let mut earliest = f64::INFINITY;
        for (position, &(member, inverse_weight)) in self.members.iter().enumerate() {
            let draw = fraction(mix(key ^ member));
            // -ln(1 - x) is never below x, so most endpoints are ruled out without a logarithm.
            if draw * inverse_weight < earliest && !query.is_picked(position) {
                let time = -(1.0 - draw).ln() * inverse_weight;
                if time < earliest {
                    winner = position;
                    earliest = time;
                }
            }
        }
        winner
    }
}
