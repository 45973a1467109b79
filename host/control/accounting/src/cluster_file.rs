//! The file that the clusters are saved in.

use std::net::IpAddr;

use anyhow::Result;
use windrose_colour::{Clusters, ResolverRecord};
use windrose_model::Network;
use windrose_state::{StateDir, table_format};

const FILE: &str = "clusters.msgpack";
const VERSION: u32 = 1;

/// A network's first address and prefix length, its resolver, and when that was confirmed.
type Row = (IpAddr, u8, u64, u32);

/// A copy of the clusters, so that the accounts need not wait while it is written.
pub(crate) struct ClusterFile {
    resolvers: Vec<(u64, ResolverRecord)>,
    rows: Vec<Row>,
}

impl ClusterFile {
    pub(crate) fn read(state_dir: &StateDir) -> Result<Clusters> {
        let mut clusters = Clusters::new(fastrand::u64(..));
        let restored = &mut clusters;
        state_dir.read_with(FILE, "clusters of clients", |file| {
            table_format::read(file, VERSION, move |resolvers: Vec<(u64, ResolverRecord)>| {
                for (resolver, record) in resolvers {
                    restored.restore_resolver(resolver, record);
                }
                move |(address, prefix_len, resolver, confirmed): Row| {
                    restored.restore_prefix(Network::new(address, prefix_len), resolver, confirmed);
                }
            })
        })?;
        Ok(clusters)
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
