//! The path from a worker to the logs: one single-producer, single-consumer byte ring for each log.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use rtrb::{Consumer, Producer, RingBuffer};

use crate::Exchange;
use crate::exchange::MAX_ENCODED_BYTES;
use crate::writer::Log;

/// One worker's connection to the query log and dnstap. It takes no lock and does not allocate.
/// The default tap logs nothing.
#[derive(Default)]
pub struct Tap {
    producers: Option<[RingProducer; 2]>,
    random: fastrand::Rng,
    /// The current query's random number. Each log whose threshold is above it takes the query.
    sample: u64,
    encoded: Vec<u8>,
}

/// A worker's end of one log's ring.
pub(crate) struct RingProducer {
    log: Arc<Log>,
    ring: Producer<u8>,
}

/// A log thread's ends of all the workers' rings.
pub(crate) struct RingConsumer {
    rings: Vec<Consumer<u8>>,
    /// The index of the ring that was read last.
    last_read: usize,
    encoded: Vec<u8>,
}

/// Creates one ring for each worker. Only the pages that are written to use memory.
pub(crate) fn rings(
    log: &Arc<Log>,
    workers: usize,
    bytes: usize,
) -> (Vec<RingProducer>, RingConsumer) {
    let new_ring = |_| {
        let (producer, consumer) = RingBuffer::new(bytes);
        (RingProducer { log: Arc::clone(log), ring: producer }, consumer)
    };
    let (producers, rings) = (0..workers).map(new_ring).unzip();
    (producers, RingConsumer { rings, last_read: 0, encoded: Vec::new() })
}

impl Tap {
    pub(crate) fn new(producers: [RingProducer; 2]) -> Self {
        Self {
            producers: Some(producers),
            encoded: Vec::with_capacity(MAX_ENCODED_BYTES),
            ..Self::default()
        }
    }

    /// Decides whether any log samples the current query. If so, pass it to [`Self::record`].
    #[inline]
    pub fn should_sample(&mut self) -> bool {
        let Some([queries, dnstap]) = &self.producers else { return false };
        let threshold = queries.log.sample_threshold().max(dnstap.log.sample_threshold());
        if threshold == 0 {
            return false;
        }

        self.sample = self.random.u32(..).into();
        self.sample < threshold
    }

    /// Queues an exchange for each log that sampled it. If a ring is full, the entry is dropped
    /// and counted.
    pub fn record(&mut self, exchange: &Exchange) {
        exchange.encode(UNIX_EPOCH.elapsed().unwrap_or_default(), &mut self.encoded);

        for RingProducer { log, ring } in self.producers.iter_mut().flatten() {
            if self.sample < log.sample_threshold()
                && ring.push_entire_slice(&self.encoded).is_err()
            {
                log.dropped.fetch_add(1, Relaxed);
            }
        }
    }
}

impl RingConsumer {
    /// Returns the next exchange and its time. The rings are read round-robin, so that a busy
    /// worker cannot starve the others.
    pub(crate) fn pop(&mut self) -> Option<(Duration, Exchange<'_>)> {
        let count = self.rings.len();
        self.last_read = (1..=count)
            .map(|offset| (self.last_read + offset) % count)
            .find(|&index| !self.rings[index].is_empty())?;
        let ring = &mut self.rings[self.last_read];

        let mut length = [0; 4];
        ring.pop_entire_slice(&mut length).ok()?;
        self.encoded.resize(u32::from_ne_bytes(length) as usize, 0);
        ring.pop_entire_slice(&mut self.encoded).ok()?;
        Exchange::decode(&self.encoded)
    }
}
