//! The state that the control plane shares with the workers.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use windrose_cache::CacheFrontend;
use windrose_clients::ClientDb;
use windrose_model::SharedVec;
use windrose_reflect::{ReflectionScheduler, SiteReflector};
use windrose_sign::Keyrings;
use windrose_steer::Service;
use windrose_zone::Catalog;

use crate::{
    ChallengeRecords, CookieSecrets, NotifyHandler, Partitions, RateLimiter, SteeredSubzone,
    WorkerCounters,
};

/// One version of the configuration, ready to serve. Health, drains, policies, keys and ACME
/// challenges are updated in place, without a new snapshot.
#[derive(Clone)]
pub struct Snapshot {
    pub catalog: Catalog,
    /// The services, indexed by the numbers that zone nodes store.
    pub services: SharedVec<Service>,
    pub client_db: Arc<ClientDb>,
    /// The name server's side of reflection, if reflection is enabled.
    pub reflection: Option<Arc<ReflectionScheduler>>,
    /// The site's side of reflection, with one entry per name server, if this process answers
    /// reflected queries.
    pub reflectors: Vec<Arc<SiteReflector>>,
    pub subzones: Vec<SteeredSubzone>,
    pub partitions: Option<Arc<Partitions>>,
    /// The forwarder's cache and queue, if `[forward]` is configured.
    pub forwarder: Option<Arc<CacheFrontend>>,
    /// The length of the largest UDP reply.
    pub udp_payload: u16,
    /// The name server identifier (RFC 5001). It is not sent if it is empty.
    pub nsid: Box<[u8]>,
    pub cookies: CookieSecrets,
    pub rate_limiter: Option<Arc<RateLimiter>>,
    pub notify: Arc<NotifyHandler>,
    /// The DNSSEC keys, if any zone is signed.
    pub keyrings: Option<Arc<ArcSwap<Keyrings>>>,
    pub challenges: Arc<ArcSwap<ChallengeRecords>>,
}

/// The default snapshot has no zones.
impl Default for Snapshot {
    fn default() -> Self {
        Self {
            catalog: Catalog::new([]),
            services: SharedVec::default(),
            client_db: Arc::default(),
            reflection: None,
            reflectors: Vec::new(),
            subzones: Vec::new(),
            partitions: None,
            forwarder: None,
            udp_payload: 1232,
            nsid: Box::default(),
            cookies: CookieSecrets::default(),
            rate_limiter: None,
            notify: Arc::default(),
            keyrings: None,
            challenges: Arc::default(),
        }
    }
}

/// The current snapshot, which the control plane publishes, and the counters that it reads.
pub struct SharedState {
    pub snapshot: ArcSwap<Snapshot>,
    /// The counters of each worker.
    pub counters: Box<[WorkerCounters]>,
    started: Instant,
}

impl SharedState {
    /// Creates the state for `workers` workers, with an empty snapshot.
    pub fn new(workers: usize) -> Self {
        let counters = (0..workers).map(|_| WorkerCounters::default()).collect();
        Self { snapshot: ArcSwap::default(), counters, started: Instant::now() }
    }

    /// Returns the time in milliseconds on the monotonic clock that all threads share.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// Returns the sum of a counter over all workers.
    pub fn total(&self, counter: impl Fn(&WorkerCounters) -> u64) -> u64 {
        self.counters.iter().map(counter).sum()
    }
}
