//! Limits how much of a bulk transfer is in flight.
//!
//! Everything shares one TCP connection, so heartbeats, drains and pings wait behind whatever has
//! been requested before them.

use std::time::Duration;

const MAX_CHUNKS: usize = 32;
/// The window doubles while a round adds less than this to the shortest one.
const LOW_DELAY: Duration = Duration::from_millis(100);
/// It is halved when a round adds more than this.
const HIGH_DELAY: Duration = Duration::from_millis(250);

/// The number of chunks in a transfer's next round. It follows the queueing delay and not the RTT,
/// so a distant broker is still used at the link's rate.
pub(crate) struct Window {
    chunks: usize,
    shortest_round: Duration,
}

impl Window {
    pub fn new() -> Self {
        Self { chunks: 1, shortest_round: Duration::MAX }
    }

    pub fn chunks(&self) -> usize {
        self.chunks
    }

    /// Takes the time from a round's first request to its last reply.
    pub fn record_round(&mut self, elapsed: Duration) {
        self.shortest_round = self.shortest_round.min(elapsed);
        let queueing_delay = elapsed - self.shortest_round;
        if queueing_delay < LOW_DELAY {
            self.chunks = (2 * self.chunks).min(MAX_CHUNKS);
        } else if queueing_delay > HIGH_DELAY {
            self.chunks = self.chunks.div_ceil(2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the size of each of twenty rounds over a link.
    fn rounds(rtt_ms: u64, chunk_ms: u64) -> Vec<usize> {
        let mut window = Window::new();
        let round = |_| {
            let chunks = window.chunks();
            window.record_round(Duration::from_millis(rtt_ms + chunk_ms * chunks as u64));
            chunks
        };
        (0..20).map(round).collect()
    }

    #[test]
    fn a_slow_link_is_not_flooded_and_a_distant_one_is_filled() {
        assert_eq!(rounds(1, 33).into_iter().max(), Some(8));
        assert_eq!(rounds(1, 500).into_iter().max(), Some(2));
        assert_eq!(rounds(300, 1).last(), Some(&MAX_CHUNKS));
    }
}
