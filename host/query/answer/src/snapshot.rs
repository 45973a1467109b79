//! What the control plane and the cores share.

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

/// One version of the configuration. Health, drains, policies, keys and challenges change inside it.
#[derive(Clone)]
pub struct Snapshot {
    pub catalog: Catalog,
    /// By the numbers that the zones' nodes hold.
    pub services: Vec<Arc<Service>>,
    pub world: Arc<World>,
    /// None unless reflection is on.
    pub director: Option<Arc<Director>>,
    /// For the site that this process answers reflected queries for.
    pub mirrors: Vec<Arc<Mirror>>,
    pub tiers: Vec<Tier>,
    pub partitions: Option<Arc<Partitions>>,
    /// None without `[forward]`.
    pub forward: Option<Arc<Front>>,
    /// The largest UDP reply.
    pub udp_payload: u16,
    pub nsid: Box<[u8]>,
    pub cookies: Cookies,
    pub limiter: Option<Arc<Limiter>>,
    pub notices: Arc<Notices>,
    /// None if no zone is signed.
    pub keyrings: Option<Arc<ArcSwap<Keyrings>>>,
    pub challenges: Arc<ArcSwap<Challenges>>,
}

/// It has no zones.
impl Default for Snapshot {
    fn default() -> Self {
        let (services, world, director, mirrors, nsid, cookies, notices, challenges) =
            Default::default();
        Self {
            catalog: Catalog::new([]),
            services,
            world,
            director,
            mirrors,
            tiers: Vec::new(),
            partitions: None,
            forward: None,
            udp_payload: 1232,
            nsid,
            cookies,
            limiter: None,
            notices,
            keyrings: None,
            challenges,
        }
    }
}

/// The control plane posts snapshots here, and reads the cores' counters.
pub struct Board {
    pub snapshot: ArcSwap<Snapshot>,
    /// By core.
    pub counters: Box<[Counters]>,
    started: Instant,
}

impl Board {
    /// Starts with no zones.
    pub fn new(cores: usize) -> Self {
        let counters = (0..cores).map(|_| Counters::default()).collect();
        Self { snapshot: ArcSwap::default(), counters, started: Instant::now() }
    }

    /// Milliseconds on the clock that all threads share.
    #[inline]
    pub fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// A counter's sum over all cores.
    pub fn total(&self, counter: impl Fn(&Counters) -> u64) -> u64 {
        self.counters.iter().map(counter).sum()
    }
}
