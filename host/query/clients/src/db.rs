//! Everything that is known about clients under one configuration.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;
use windrose_dns::edns::ClientSubnet;
use windrose_model::{ClientRule, Latency, Site};

use crate::range_map::IpRangeMap;
use crate::rules::Rules;
use crate::{
    AddressSource, AffinityTable, Client, ConfidenceTable, DemandTable, GeoDb, LastEndpointTable,
    LatencyTable, RttMeasurement, is_public, special_purpose,
};

/// Further events are dropped. A later query raises them again.
const MAX_PROBE_EVENTS: usize = 4096;

/// A message from a worker to the thread that schedules latency probes.
pub(crate) enum ProbeEvent {
    /// A query came over TCP, so the address belongs to its sender.
    Proved(IpAddr),
    /// A policy found a measurement missing or stale.
    Wanted { address: IpAddr, has_down_endpoint: bool },
}

/// The `[[client]]` rules, the GeoIP data and the client tables of one configuration.
pub struct ClientDb {
    /// The GeoIP data, which is replaced when a database file changes.
    pub geo: ArcSwap<GeoDb>,
    /// The affinity entries, if any service is persistent.
    pub affinity: Option<Arc<AffinityTable>>,
    /// The resolvers' confidences, if any endpoint has spare addresses.
    pub confidences: Option<Arc<ConfidenceTable>>,
    pub demands: Option<Arc<DemandTable>>,
    pub last_endpoints: Option<Arc<LastEndpointTable>>,
    /// The measured RTTs, if latency is measured.
    pub(crate) latencies: Option<Arc<LatencyTable>>,
    pub(crate) latency_settings: Latency,
    /// Each site's column in `latencies`, by site id.
    latency_columns: Vec<Option<usize>>,
    pub(crate) rules: Rules,
    pub(crate) probe_events: ArrayQueue<ProbeEvent>,
    /// The Unix time at which the workers' clock was 0.
    epoch_ms: u64,
}

impl Default for ClientDb {
    fn default() -> Self {
        Self::new(&[], 0)
    }
}

impl ClientDb {
    /// Creates a database that holds only the rules.
    pub fn new(rules: &[ClientRule], epoch_ms: u64) -> Self {
        special_purpose::prepare();
        Self {
            geo: ArcSwap::default(),
            affinity: None,
            confidences: None,
            demands: None,
            last_endpoints: None,
            latencies: None,
            latency_settings: Latency::default(),
            latency_columns: Vec::new(),
            rules: Rules::new(rules),
            probe_events: ArrayQueue::new(1),
            epoch_ms,
        }
    }

    /// Turns latency measurement on.
    pub fn enable_latency(
        &mut self,
        latencies: Arc<LatencyTable>,
        settings: &Latency,
        sites: &[Arc<Site>],
    ) {
        self.latency_columns = vec![None; sites.len()];
        for site in sites {
            self.latency_columns[site.id as usize] = latencies.column(&site.name);
        }

        self.latencies = Some(latencies);
        self.latency_settings = settings.clone();
        self.probe_events = ArrayQueue::new(MAX_PROBE_EVENTS);
    }

    /// Returns the measured RTTs, if latency is measured.
    #[inline]
    pub fn latencies(&self) -> Option<&Arc<LatencyTable>> {
        self.latencies.as_ref()
    }

    /// Converts the workers' time to Unix seconds, which keep their meaning across a restart.
    #[inline]
    pub fn unix_seconds(&self, now_ms: u64) -> u32 {
        ((self.epoch_ms + now_ms) / 1000) as u32
    }

    /// Identifies the client of a query from `resolver`.
    ///
    /// An unroutable ECS prefix that no rule or database covers says nothing about where its
    /// clients are, so the resolver stands in for it (RFC 7871 §10 and §11.3). If nothing can be
    /// known of the resolver either, the prefix is kept, because it still tells clients apart.
    #[inline]
    pub fn identify(
        &self,
        resolver: IpAddr,
        is_connected: bool,
        ecs: Option<&ClientSubnet>,
    ) -> Client {
        let client = Client::new(resolver, is_connected, ecs);
        if client.source != AddressSource::Ecs || !self.may_know(resolver.to_canonical()) {
            return client;
        }

        let (is_routable, block_len) = special_purpose::classify(client.address);
        if is_routable {
            return client.with_boundary(block_len);
        }
        match self.coverage(client.address) {
            (true, prefix_len) => client.with_boundary(prefix_len),
            (false, prefix_len) => {
                Client::new(resolver, is_connected, None).with_boundary(prefix_len.max(block_len))
            }
        }
    }

    #[inline]
    fn may_know(&self, resolver: IpAddr) -> bool {
        self.latencies.is_some() || is_public(resolver) || self.coverage(resolver).0
    }

    /// Returns whether a rule or a database covers an address, and the length of a prefix around it
    /// for which that is the same.
    fn coverage(&self, address: IpAddr) -> (bool, u8) {
        fn covers<V: Copy + PartialEq>(map: &IpRangeMap<V>, address: IpAddr) -> (bool, u8) {
            let (value, prefix_len) = map.get(address);
            (value.is_some(), prefix_len)
        }

        let geo = self.geo.load();
        let sources = [
            covers(&self.rules.networks, address),
            covers(&geo.location, address),
            covers(&geo.country, address),
            covers(&geo.continent, address),
            covers(&geo.asn, address),
        ];
        let widest_cover = sources.into_iter().filter(|&(is_covered, _)| is_covered).min();
        widest_cover.or(sources.into_iter().max()).unwrap_or_default()
    }

    /// Returns whether any rule pins clients to a site.
    #[inline]
    pub fn has_pins(&self) -> bool {
        !self.rules.site.is_empty()
    }

    /// Returns the id of the site that a client is pinned to, and the ECS scope of that result.
    #[inline]
    pub fn pinned_site(&self, client: Client) -> (Option<u32>, u8) {
        let (site, prefix_len) = self.rules.site.get(client.address);
        let scope = if site.is_some() {
            client.scope(prefix_len)
        } else {
            client.scope_of_unknown(prefix_len)
        };
        (site, scope)
    }

    #[inline]
    pub(crate) fn latency_column(&self, site: u32) -> Option<usize> {
        *self.latency_columns.get(site as usize)?
    }

    /// Returns whether a measurement is too old to be used.
    #[inline]
    pub(crate) fn has_expired(&self, measurement: RttMeasurement, now: u32) -> bool {
        u64::from(measurement.age(now)) > self.latency_settings.max_age.as_secs()
    }
}
