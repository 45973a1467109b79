//! What a worker needs to serve recursive clients.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use windrose_dns::{Name, name};
use windrose_model::Network;

use crate::{Cache, Entry};

/// The workers' view of the cache and the forwarder, under one configuration.
pub struct CacheFrontend {
    pub cache: Arc<Cache>,
    /// The clients that may use recursion.
    pub allow: Vec<Network>,
    /// The domains that have upstreams.
    pub domains: Vec<Name>,
    /// The hits for the prefetcher to learn from. This is `None` if prediction is off.
    pub hits: Option<Arc<HitQueue>>,
    /// Passes a query to the forwarder's thread. It never blocks.
    pub forward: Box<dyn Fn(PendingQuery) + Send + Sync>,
}

/// A query that a worker answered from the cache.
pub struct Hit {
    pub client: IpAddr,
    pub entry: Arc<Entry>,
    pub time: u64,
}

/// The hits that wait for the prefetcher. It does not learn from those that do not fit.
pub type HitQueue = ArrayQueue<Hit>;

/// A query that the cache could not answer.
pub struct PendingQuery {
    pub query: Vec<u8>,
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub is_tcp: bool,
    /// A reply from the local zones that ends in a CNAME to resolve, or else empty.
    pub partial_reply: Vec<u8>,
    /// Sends the reply to the client.
    #[allow(clippy::type_complexity, reason = "the type is clearer than an alias would be")]
    pub send: Box<dyn FnOnce(&[u8]) + Send>,
}

impl CacheFrontend {
    /// Returns whether a client may use recursion.
    #[inline]
    pub fn allows(&self, client: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(client.to_canonical()))
    }

    /// Returns whether a name is in a domain that has upstreams.
    #[inline]
    pub fn has_route(&self, name: &[u8]) -> bool {
        self.domains.iter().any(|domain| name::is_within(name, domain))
    }

    /// Queues a hit for the prefetcher, if there is room.
    #[inline]
    pub fn record_hit(&self, client: IpAddr, entry: &Arc<Entry>, now: u64) {
        if let Some(hits) = &self.hits
            && !hits.is_full()
        {
            drop(hits.push(Hit { client, entry: Arc::clone(entry), time: now }));
        }
    }
}
