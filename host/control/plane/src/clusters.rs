//! Saves the clusters, and describes them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use windrose_clients::{Confidences, group_network};
use windrose_colour::{Clusters, Resolver, Use};
use windrose_model::Network;

use crate::api::{ClusterList, ClusterPrefix, ClusterStatus, SpareStatus};
use crate::colouring::Studio;
use crate::{Control, Refusal, records};

const FILE: &str = "clusters.msgpack";
const VERSION: u32 = 1;

/// A network's first address and length, its resolver, and when that was confirmed.
type Row = (IpAddr, u8, u64, u32);

impl Control {
    /// Reads the saved clusters, the first time.
    pub(crate) fn open_studio(&self) -> Result<Arc<Confidences>> {
        if let Some(studio) = self.studio() {
            return Ok(Arc::clone(&studio.clusters.confidences));
        }
        let mut clusters = Clusters::new(fastrand::u64(..));
        let (confidences, filled) = (Arc::clone(&clusters.confidences), &mut clusters);
        self.store.read_with(FILE, "clusters of clients", |file| {
            records::read(file, VERSION, move |resolvers: Vec<(u64, Resolver)>| {
                resolvers
                    .into_iter()
                    .for_each(|(resolver, record)| filled.restore(resolver, record));
                move |(address, length, resolver, seen): Row| {
                    filled.restore_prefix(Network::new(address, length), resolver, seen)
                }
            })
        })?;
        clusters.lessons = self.fleet.get().map(|_| Vec::new());
        self.studio.get_or_init(|| Mutex::new(Studio::new(clusters, self.epoch_ms)));
        Ok(confidences)
    }

    /// `saved` is their count of changes when they were last written.
    pub(crate) fn save_clusters(&self, saved: &mut u64) -> Result<()> {
        let Some(studio) = self.studio().filter(|it| it.clusters.changes() != *saved) else {
            return Ok(());
        };
        // The accounts must not wait for the disk.
        let rows: Vec<Row> = studio
            .clusters
            .prefixes()
            .map(|(it, resolver, seen)| (it.address(), it.prefix_len(), resolver, seen))
            .collect();
        let (resolvers, changes) =
            (Vec::from_iter(studio.clusters.resolvers()), studio.clusters.changes());
        drop(studio);
        self.store
            .write_with(FILE, |file| records::write(file, VERSION, resolvers, rows.into_iter()))?;
        *saved = changes;
        Ok(())
    }

    pub(crate) async fn cluster_list(self: &Arc<Self>) -> Result<ClusterList, Refusal> {
        let current = self.current().await?;
        self.with_studio(move |Studio { clusters, easels, .. }| {
            let mut counts: BTreeMap<_, _> =
                clusters.resolvers().map(|(resolver, _)| (resolver, 0)).collect();
            clusters
                .prefixes()
                .for_each(|(_, resolver, _)| *counts.entry(resolver).or_default() += 1);
            let describe = |(group, prefixes)| {
                let record = clusters.resolver(group);
                ClusterStatus {
                    resolver: group_network(group).to_string(),
                    prefixes,
                    confidence: record.confidence(),
                    blacklisted: record.blacklisted.map(time),
                }
            };
            let mut spares = Vec::new();
            for (watched, easel) in current
                .deployment
                .services
                .iter()
                .filter_map(|it| Some((it, easels.get(&it.service.salt)?)))
            {
                for ((number, endpoint), state) in (0..)
                    .zip(&watched.service.config.pool.endpoints)
                    .zip(watched.states(&current.drains))
                {
                    spares.extend((0..).zip(&endpoint.spares).map(|(index, &address)| {
                        SpareStatus {
                            service: watched.name.clone(),
                            endpoint: endpoint.address.to_string(),
                            address,
                            state: match easel.colourist.use_of((number, index)) {
                                _ if !state.offers_spare(index) => "down".into(),
                                Use::Free => "free".into(),
                                Use::Resting => "in quarantine".into(),
                                Use::Leased(resolver) => {
                                    format!("leased to {}", group_network(resolver))
                                }
                                Use::Round(round, rounds) => {
                                    format!("in round {round} of {rounds}")
                                }
                            },
                        }
                    }));
                }
            }
            ClusterList { clusters: counts.into_iter().map(describe).collect(), spares }
        })
        .await
    }

    /// The one that holds a client, or without one all.
    pub(crate) async fn cluster_prefixes(
        self: &Arc<Self>,
        client: Option<IpAddr>,
    ) -> Result<Vec<ClusterPrefix>, Refusal> {
        self.with_studio(move |Studio { clusters, .. }| {
            let describe = |(network, resolver, seen): (Network, u64, u32)| ClusterPrefix {
                prefix: network.to_string(),
                resolver: group_network(resolver).to_string(),
                confidence: clusters.resolver(resolver).confidence(),
                seen: time(seen),
            };
            match client {
                Some(client) => {
                    clusters.find(client.to_canonical()).map(describe).into_iter().collect()
                }
                None => clusters.prefixes().map(describe).collect(),
            }
        })
        .await
    }

    async fn with_studio<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Studio) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let done = self.blocking(|control| control.studio().map(|it| work(&it))).await?;
        done.ok_or_else(|| {
            Refusal::NotFound("nothing is coloured; give an endpoint `spare` addresses".into())
        })
    }
}

fn time(seconds: u32) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.into())).to_string()
}
