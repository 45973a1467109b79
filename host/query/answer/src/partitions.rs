//! Which node answers for which clients.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arc_swap::ArcSwap;
use windrose_clients::Spans;
use windrose_model::{Fleet, Model};

use crate::wrapper::Key;

/// A node that holds another partition's clients.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Owner {
    pub address: SocketAddr,
    pub key: Key,
}

pub struct Partitions {
    /// Indices into `names`.
    spans: Spans<u32>,
    pub names: Vec<String>,
    /// By partition: the nearest owner that replies. Our own has none.
    pub owners: ArcSwap<Vec<Option<Owner>>>,
    /// What other nodes seal their queries to this one with.
    pub key: Key,
    pub timeout_ms: u64,
}

impl Partitions {
    /// None if there are none. It goes on with the owners that `earlier` has.
    pub fn new(
        model: &Model,
        fleet: &Fleet,
        key: Key,
        earlier: Option<&Self>,
    ) -> Option<Arc<Self>> {
        let networks = (0..)
            .zip(&model.settings.partitions)
            .flat_map(|(index, it)| it.networks.iter().map(move |&network| (network, index)));
        let names: Vec<_> = model.settings.partitions.iter().map(|it| it.name.clone()).collect();
        let owner =
            |name| *earlier?.owners.load().get(earlier?.names.iter().position(|it| it == name)?)?;
        let owners = ArcSwap::from_pointee(names.iter().map(owner).collect());
        let timeout_ms = fleet.proxy_timeout.as_millis() as u64;
        (!names.is_empty())
            .then(|| Arc::new(Self { spans: networks.collect(), names, owners, key, timeout_ms }))
    }

    pub fn name_of(&self, client: IpAddr) -> &str {
        &self.names[self.index_of(client)]
    }

    /// None if this node is to answer.
    pub fn owner_of(&self, client: IpAddr) -> Option<Owner> {
        *self.owners.load().get(self.index_of(client))?
    }

    /// The first has all addresses that none lists.
    fn index_of(&self, client: IpAddr) -> usize {
        self.spans.get(client).0.unwrap_or(0) as usize
    }
}
