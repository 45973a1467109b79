//! The file that the clusters are saved in.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use windrose_colour::{Clusters, ResolverRecord};
use windrose_model::Network;
use windrose_state::{StateDir, table_format};

use crate::leases::Leases;

pub(crate) const FILE: &str = "clusters.msgpack";
const VERSION: u32 = 1;

/// A network's first address and prefix length, its resolver, and when that was confirmed.
type Row = (IpAddr, u8, u64, u32);

/// A copy of the clusters, so that the accounts need not wait while it is written.
pub(crate) struct ClusterFile {
    resolvers: Vec<(u64, ResolverRecord)>,
    rows: Vec<Row>,
}

impl ClusterFile {
    /// Adds the saved clusters to `leases`, in the background. It locks them for a row at a time.
    pub(crate) fn read(state_dir: &Arc<StateDir>, leases: Arc<Mutex<Leases>>) -> io::Result<()> {
        state_dir.read_in_background(FILE, "clusters of clients", move |file| {
            table_format::read(file, VERSION, |resolvers: Vec<(u64, ResolverRecord)>| {
                for (resolver, record) in resolvers {
                    leases.lock().clusters.restore_resolver(resolver, record);
                }
                |(address, prefix_len, resolver, confirmed): Row| {
                    let network = Network::new(address, prefix_len);
                    leases.lock().clusters.restore_prefix(network, resolver, confirmed);
                }
            })
        })
    }

    pub(crate) fn copy(clusters: &Clusters) -> Self {
        let row = |(network, resolver, confirmed): (Network, u64, u32)| {
            (network.address(), network.prefix_len(), resolver, confirmed)
        };
        Self {
            resolvers: clusters.resolvers().collect(),
            rows: clusters.prefixes().map(row).collect(),
        }
    }

    pub(crate) fn write(self, state_dir: &StateDir) -> Result<()> {
        state_dir.write_with(FILE, |file| {
            table_format::write(file, VERSION, self.resolvers, self.rows.into_iter())
        })
    }
}
