//! The state that the control plane shares with the workers.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use windrose_cache::Front;
use windrose_clients::World;
use windrose_reflect::{Director, Mirror};
use windrose_sign::Keyrings;
use windrose_steer::Service;
use windrose_zone::Catalog;

use crate::{Challenges, Cookies, Counters, Limiter, Notices, Partitions, Tier};

/// One version of the configuration, ready to serve. Health, drains, policies, keys and ACME
/// challenges are updated in place, without a new snapshot.
#[derive(Clone)]
pub struct Snapshot {
    pub catalog: Catalog,
    /// The services, indexed by the numbers that zone nodes store.
    pub services: Vec<Arc<Service>>,
    pub world: Arc<World>,
    /// The name server's side of reflection, if reflection is enabled.
    pub director: Option<Arc<Director>>,
    /// The site's side of reflection, with one entry per name server, if this process answers
    /// reflected queries.
    pub mirrors: Vec<Arc<Mirror>>,
    pub tiers: Vec<Tier>,
    pub partitions: Option<Arc<Partitions>>,
    /// The forwarder's cache and queue, if `[forward]` is configured.
    pub forward: Option<Arc<Front>>,
    /// The length of the largest UDP reply.
    pub udp_payload: u16,
    /// The name server identifier (RFC 5001). It is not sent if it is empty.
    pub nsid: Box<[u8]>,
    pub cookies: Cookies,
    pub limiter: Option<Arc<Limiter>>,
    pub notices: Arc<Notices>,
    /// The DNSSEC keys, if any zone is signed.
    pub keyrings: Option<Arc<ArcSwap<Keyrings>>>,
    pub challenges: Arc<ArcSwap<Challenges>>,
}

/// The default snapshot has no zones.
impl Default for Snapshot {
    fn default() -> Self {
        Self {
            catalog: Catalog::new([]),
            services: Vec::new(),
            world: Arc::default(),
            director: None,
            mirrors: Vec::new(),
            tiers: Vec::new(),
            partitions: None,
            forward: None,
            udp_payload: 1232,
            nsid: Box::default(),
            cookies: Cookies::default(),
            limiter: None,
            notices: Arc::default(),
            keyrings: None,
            challenges: Arc::default(),
        }
    }
}

/// The current snapshot, which the control plane publishes, and the counters that it reads.
pub struct Board {
    pub snapshot: ArcSwap<Snapshot>,
    /// The counters of each worker.
    pub counters: Box<[Counters]>,
    started: Instant,
}

impl Board {
    /// Creates the state for `workers` workers, with an empty snapshot.
    pub fn new(workers: usize) -> Self {
        let counters = (0..workers).map(|_| Counters::default()).collect();
        Self { snapshot: ArcSwap::default(), counters, started: Instant::now() }
    }

    /// Returns the time in milliseconds on the monotonic clock that all threads share.
    #[inline]
    pub fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// Returns the sum of a counter over all workers.
    pub fn total(&self, counter: impl Fn(&Counters) -> u64) -> u64 {
        self.counters.iter().map(counter).sum()
    }
}
