//! What a core needs to serve recursive clients.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use windrose_dns::{Name, name};
use windrose_model::Network;

use crate::{Cache, Entry};

pub struct Front {
    pub cache: Arc<Cache>,
    pub allow: Vec<Network>,
    /// Those that have upstreams.
    pub domains: Vec<Name>,
    /// None unless prediction is on.
    pub sightings: Option<Arc<Sightings>>,
    /// Passes a query to the forwarder's thread, and never waits.
    pub hand_over: Box<dyn Fn(Pending) + Send + Sync>,
}

/// Hits, each with its client and its time. What does not fit is not learnt from.
pub type Sightings = ArrayQueue<(IpAddr, Arc<Entry>, u64)>;

/// A query that the cache could not answer.
pub struct Pending {
    pub query: Vec<u8>,
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub is_tcp: bool,
    /// A reply from our zones that ends in an alias to follow; or empty.
    pub begun: Vec<u8>,
    #[allow(clippy::type_complexity, reason = "it is a callback with the reply")]
    pub send: Box<dyn FnOnce(&[u8]) + Send>,
}

impl Front {
    #[inline]
    pub fn allows(&self, client: IpAddr) -> bool {
        self.allow.iter().any(|it| it.contains(client.to_canonical()))
    }

    pub fn has_route(&self, name: &[u8]) -> bool {
        self.domains.iter().any(|it| name::is_within(name, it))
    }

    #[inline]
    pub fn note_hit(&self, client: IpAddr, entry: &Arc<Entry>, now: u64) {
        if let Some(sightings) = self.sightings.as_ref().filter(|it| !it.is_full()) {
            drop(sightings.push((client, Arc::clone(entry), now)));
        }
    }
}
