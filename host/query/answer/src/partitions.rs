//! Maps client addresses to the fleet nodes that answer for them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arc_swap::ArcSwap;
use windrose_clients::IpRangeMap;
use windrose_model::{Fleet, Model};

use crate::wrapper::ProxyKey;

/// A node that answers for the clients of another partition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PartitionOwner {
    pub address: SocketAddr,
    /// The key that authenticates queries proxied to that node.
    pub key: ProxyKey,
}

/// The configured partitions and their current owners.
pub struct Partitions {
    /// Maps an address to an index into `names` and `owners`.
    by_address: IpRangeMap<u32>,
    pub names: Vec<String>,
    /// The nearest responsive owner of each partition. This node's own partition has `None`.
    pub owners: ArcSwap<Vec<Option<PartitionOwner>>>,
    /// The key that authenticates queries proxied to this node.
    pub key: ProxyKey,
    /// How long to wait for an owner's reply before answering locally.
    pub timeout_ms: u64,
}

impl Partitions {
    /// Builds the table, keeping the owners that `previous` knows. Returns `None` if no partitions
    /// are configured.
    pub fn new(
        model: &Model,
        fleet: &Fleet,
        key: ProxyKey,
        previous: Option<&Self>,
    ) -> Option<Arc<Self>> {
        let partitions = &model.settings.partitions;
        if partitions.is_empty() {
            return None;
        }

        let networks = (0..).zip(partitions).flat_map(|(index, partition)| {
            partition.networks.iter().map(move |&network| (network, index))
        });
        let names: Vec<_> = partitions.iter().map(|partition| partition.name.clone()).collect();
        let owners = names.iter().map(|name| previous?.owner_by_name(name)).collect();

        Some(Arc::new(Self {
            by_address: networks.collect(),
            names,
            owners: ArcSwap::from_pointee(owners),
            key,
            timeout_ms: fleet.proxy_timeout.as_millis() as u64,
        }))
    }

    /// Returns the name of the client's partition.
    pub fn name_of(&self, client: IpAddr) -> &str {
        &self.names[self.index_of(client)]
    }

    /// Returns whether any partition has this address.
    pub(crate) fn covers(&self, address: IpAddr) -> bool {
        self.by_address.get(address).0.is_some()
    }

    /// Returns the node that answers for the client, or `None` if this node does.
    pub fn owner_of(&self, client: IpAddr) -> Option<PartitionOwner> {
        *self.owners.load().get(self.index_of(client))?
    }

    fn owner_by_name(&self, name: &str) -> Option<PartitionOwner> {
        let index = self.names.iter().position(|candidate| candidate == name)?;
        *self.owners.load().get(index)?
    }

    /// An address that no partition lists belongs to the first partition.
    fn index_of(&self, client: IpAddr) -> usize {
        let (index, _) = self.by_address.get(client);
        index.unwrap_or(0) as usize
    }
}
