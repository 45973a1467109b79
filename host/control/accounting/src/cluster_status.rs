//! Describes the clusters and the spare addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use windrose_api::{ClusterList, ClusterPrefix, ClusterStatus, ControlError, SpareStatus};
use windrose_clients::group_network;
use windrose_colour::{Clusters, SpareUsage};
use windrose_model::Network;
use windrose_publisher::ServiceRuntime;
use windrose_state::clock::format_seconds;
use windrose_supervisor::blocking;

use crate::Colouring;
use crate::leases::{Leases, ServiceLeases};

impl Colouring {
    /// Lists the resolvers that have been mapped, and the state of each spare address.
    pub async fn list(self: &Arc<Self>) -> Result<ClusterList, ControlError> {
        let deployment = self.publisher.deployment()?;
        self.read(move |leases| {
            let mut spares = Vec::new();
            for service in &deployment.services {
                if let Some(service_leases) = leases.services.get(&service.served.salt) {
                    describe_spares(service, service_leases, &mut spares);
                }
            }
            ClusterList { clusters: describe_clusters(&leases.clusters), spares }
        })
        .await
    }

    /// Returns the network that holds a client, or all networks if no client is given.
    pub async fn prefixes(
        self: &Arc<Self>,
        client: Option<IpAddr>,
    ) -> Result<Vec<ClusterPrefix>, ControlError> {
        self.read(move |Leases { clusters, .. }| {
            let describe = |(network, resolver, confirmed): (Network, u64, u32)| ClusterPrefix {
                prefix: network.to_string(),
                resolver: group_network(resolver).to_string(),
                confidence: clusters.resolver(resolver).confidence(),
                seen: format_seconds(confirmed.into()),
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

    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Leases) -> T + Send + 'static,
    ) -> Result<T, ControlError> {
        let colouring = Arc::clone(self);
        blocking(move || colouring.leases().map(|leases| read(&leases))).await.ok_or_else(|| {
            ControlError::NotFound("nothing is coloured; give an endpoint `spare` addresses".into())
        })
    }
}

fn describe_clusters(clusters: &Clusters) -> Vec<ClusterStatus> {
    let mut counts: BTreeMap<_, _> =
        clusters.resolvers().map(|(resolver, _)| (resolver, 0)).collect();
    for (_, resolver, _) in clusters.prefixes() {
        *counts.entry(resolver).or_default() += 1;
    }

    let describe = |(resolver, prefixes)| {
        let record = clusters.resolver(resolver);
        ClusterStatus {
            resolver: group_network(resolver).to_string(),
            prefixes,
            confidence: record.confidence(),
            blacklisted: record.blacklisted.map(|time| format_seconds(time.into())),
        }
    };
    counts.into_iter().map(describe).collect()
}

fn describe_spares(
    service: &ServiceRuntime,
    leases: &ServiceLeases,
    spares: &mut Vec<SpareStatus>,
) {
    let endpoints = service.config().pool.endpoints.iter().zip(service.states());
    for (index, (endpoint, health)) in (0..).zip(endpoints) {
        for (spare, &address) in (0..).zip(&endpoint.spares) {
            let state = match leases.strategy.usage((index, spare)) {
                _ if !health.can_use_spare(spare) => "down".into(),
                SpareUsage::Free => "free".into(),
                SpareUsage::Quarantined => "in quarantine".into(),
                SpareUsage::Leased(resolver) => format!("leased to {}", group_network(resolver)),
                SpareUsage::Round(round, rounds) => format!("in round {round} of {rounds}"),
            };
            let endpoint = endpoint.address.to_string();
            spares.push(SpareStatus { service: service.name.clone(), endpoint, address, state });
        }
    }
}
