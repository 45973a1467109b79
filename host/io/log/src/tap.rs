//! The way from a core to the logs: a ring of bytes for each, with one writer and one reader.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use rtrb::{Consumer, Producer, RingBuffer};

use crate::Exchange;
use crate::exchange::LARGEST;
use crate::writer::Log;

/// One core's end. It takes no lock and allocates nothing. The default one logs nothing.
#[derive(Default)]
pub struct Tap {
    inlets: Option<[Inlet; 2]>,
    random: fastrand::Rng,
    draw: u64,
    packed: Vec<u8>,
}

pub(crate) struct Inlet {
    log: Arc<Log>,
    ring: Producer<u8>,
}

/// A log's ends of all cores' rings.
pub(crate) struct Rings {
    rings: Vec<Consumer<u8>>,
    turn: usize,
    packed: Vec<u8>,
}

/// Only the pages that are written cost memory.
pub(crate) fn rings(log: &Arc<Log>, cores: usize, bytes: usize) -> (Vec<Inlet>, Rings) {
    let pair = |_| {
        let (ring, consumer) = RingBuffer::new(bytes);
        (Inlet { log: Arc::clone(log), ring }, consumer)
    };
    let (inlets, rings) = (0..cores).map(pair).unzip();
    (inlets, Rings { rings, turn: 0, packed: Vec::new() })
}

impl Tap {
    pub(crate) fn new(inlets: [Inlet; 2]) -> Self {
        Self { inlets: Some(inlets), packed: Vec::with_capacity(LARGEST), ..Self::default() }
    }

    /// Whether any log wants the query in hand. If so, [`Self::record`] it.
    #[inline]
    pub fn draws(&mut self) -> bool {
        let Some([first, second]) = &self.inlets else { return false };
        let threshold = first.log.threshold.load(Relaxed).max(second.log.threshold.load(Relaxed));
        threshold > 0 && {
            self.draw = self.random.u32(..).into();
            self.draw < threshold
        }
    }

    pub fn record(&mut self, exchange: &Exchange) {
        exchange.pack(UNIX_EPOCH.elapsed().unwrap_or_default(), &mut self.packed);
        for Inlet { log, ring } in self.inlets.iter_mut().flatten() {
            if self.draw < log.threshold.load(Relaxed)
                && ring.push_entire_slice(&self.packed).is_err()
            {
                log.dropped.fetch_add(1, Relaxed);
            }
        }
    }
}

impl Rings {
    /// The cores take turns, so that a busy one cannot starve the others.
    pub(crate) fn next(&mut self) -> Option<(Duration, Exchange<'_>)> {
        let count = self.rings.len();
        self.turn = (1..=count)
            .map(|it| (self.turn + it) % count)
            .find(|&it| !self.rings[it].is_empty())?;
        let (ring, mut length) = (&mut self.rings[self.turn], [0; 4]);
        ring.pop_entire_slice(&mut length).ok()?;
        self.packed.resize(u32::from_ne_bytes(length) as usize, 0);
        ring.pop_entire_slice(&mut self.packed).ok()?;
        Exchange::unpack(&self.packed)
    }
}
