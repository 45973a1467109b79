//! Feeds each service's colouring with answers and logged visits, and puts its leases in force.

use std::collections::HashMap;
use std::sync::Arc;

use windrose_clients::{AnswerEvent, Client, ClientLookup, LookupContext, group_network};
use windrose_colour::{Clusters, ColourAllocator, ObservedAnswer, SpareId, new_allocator};
use windrose_link::NetworkTraffic;
use windrose_model::{self as model, Network, Service};
use windrose_publisher::{Deployment, Publisher, ServiceRuntime};

const PRUNE_INTERVAL_MS: u64 = 60_000;
/// Clients are mapped to resolvers in networks of these sizes.
const IPV4_PREFIX: u8 = 28;
const IPV6_PREFIX: u8 = 56;

/// The leases of spare addresses to resolvers, and the clusters that they have revealed.
pub(crate) struct Leases {
    pub(crate) clusters: Clusters,
    /// By the service's salt.
    pub(crate) services: HashMap<u64, ServiceLeases>,
    /// Whether this server leases the addresses. In a fleet one node does, and tells the others.
    pub(crate) is_leader: bool,
    /// The time since 1970 at which the workers' clock stood at 0.
    epoch_ms: u64,
    last_pruned: u64,
}

pub(crate) struct ServiceLeases {
    pub(crate) strategy: Box<dyn ColourAllocator>,
    /// What the strategy was made for.
    config: Arc<Service>,
    settings: model::Colouring,
    /// The service's index in the deployment.
    index: usize,
}

impl Leases {
    pub(crate) fn new(clusters: Clusters, epoch_ms: u64) -> Self {
        Self { clusters, services: HashMap::new(), is_leader: false, epoch_ms, last_pruned: 0 }
    }

    /// Moves to another deployment. Leases go on if their addresses and the settings are the same.
    pub(crate) fn follow(&mut self, deployment: &Deployment, is_leader: bool, now: u64) {
        let has_lost_lead = std::mem::replace(&mut self.is_leader, is_leader) && !is_leader;
        let mut previous = std::mem::take(&mut self.services);
        let settings = deployment.settings().colouring;

        for (index, service) in deployment.services.iter().enumerate() {
            let config = service.config();
            if has_lost_lead && config.has_spares() {
                service.served.colour_assignments.store(Arc::default());
            }
            if !is_leader || !config.has_spares() {
                continue;
            }

            let salt = service.served.salt;
            let strategy = match previous.remove(&salt) {
                Some(old) if old.settings == settings && has_same_spares(&old.config, config) => {
                    old.strategy
                }
                _ => new_allocator(config, settings, self.epoch_ms + now),
            };
            service.served.colour_assignments.store(Arc::new(strategy.assignments()));
            self.services.insert(
                salt,
                ServiceLeases { strategy, config: Arc::clone(config), settings, index },
            );
        }
    }

    pub(crate) fn record_answer(&mut self, answer: AnswerEvent) {
        let AnswerEvent { group: resolver, endpoint, is_coloured, ttl, .. } = answer;
        let is_first_address = answer.position.0 == 0;
        if let Some(leases) = self.services.get_mut(&answer.service)
            && is_first_address
            && !answer.is_ecs
        {
            let sighting = ObservedAnswer { resolver, endpoint, is_coloured, ttl };
            leases.strategy.record_answer(sighting, self.epoch_ms + answer.now_ms, &self.clusters);
        }
    }

    /// Takes a client's logged visits, and returns its resolver if that is known. `spare` is none
    /// for visits to an endpoint's own address.
    pub(crate) fn record_requests(
        &mut self,
        service: &ServiceRuntime,
        spare: Option<SpareId>,
        visits: &NetworkTraffic,
        now: u64,
    ) -> Option<u64> {
        if let Some((leases, spare)) = self.services.get_mut(&service.served.salt).zip(spare) {
            let prefix = if visits.network.is_ipv4() { IPV4_PREFIX } else { IPV6_PREFIX };
            let client = Network::new(visits.network, prefix);
            leases.strategy.record_requests(
                spare,
                client,
                visits.requests,
                self.epoch_ms + now,
                &mut self.clusters,
            );
        }
        self.clusters.find(visits.network).map(|(_, resolver, _)| resolver)
    }

    /// Compares a client's RTT to a site with its resolver's.
    pub(crate) fn compare_rtt(
        &mut self,
        deployment: &Deployment,
        resolver: u64,
        site: u32,
        microseconds: u32,
        now: u64,
    ) {
        let client = Client::new(group_network(resolver).address(), false, None);
        let mut lookup = ClientLookup::default();
        lookup.begin(
            &deployment.snapshot.client_db,
            client,
            LookupContext { now_ms: now, ..LookupContext::default() },
        );

        if let Some(measured) = lookup.latency(site).filter(|rtt| rtt.age > 0 && !rtt.partial) {
            let client_ms = f64::from(microseconds) / 1000.0;
            self.clusters.compare_rtts(
                resolver,
                measured.milliseconds,
                client_ms,
                self.epoch_ms + now,
            );
        }
    }

    /// Begins and ends leases, and prunes the clusters.
    pub(crate) fn advance(&mut self, deployment: &Deployment, publisher: &Publisher, now: u64) {
        let now = self.epoch_ms + now;
        for ServiceLeases { strategy, index, .. } in self.services.values_mut() {
            let service = &deployment.services[*index];
            if strategy.tick(&service.states(), now, &mut self.clusters) {
                publisher.retire(
                    service.served.colour_assignments.swap(Arc::new(strategy.assignments())),
                );
            }
        }

        let settings = &deployment.settings().colouring;
        let interval = PRUNE_INTERVAL_MS.min(settings.max_age.as_millis() as u64);
        if now >= self.last_pruned + interval || self.clusters.prefix_count() > settings.prefixes {
            self.clusters.prune(settings, now);
            self.last_pruned = now;
        }
    }
}

fn has_same_spares(a: &Service, b: &Service) -> bool {
    let of_a = a.pool.endpoints.iter().map(|endpoint| &endpoint.spares);
    of_a.eq(b.pool.endpoints.iter().map(|endpoint| &endpoint.spares))
}
