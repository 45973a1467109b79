//! Everything that is known about clients under one configuration.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;
use windrose_model::{ClientRule, Latency, Site};

use crate::rules::Rules;
use crate::{
    AffinityTable, Client, ConfidenceTable, DemandTable, GeoDb, LastEndpointTable, LatencyTable,
    RttMeasurement,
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

    /// Returns whether any rule pins clients to a site.
    #[inline]
    pub fn has_pins(&self) -> bool {
        !self.rules.site.is_empty()
    }

    /// Returns the id of the site that a client is pinned to, and the ECS scope of that result.
    #[inline]
    pub fn pinned_site(&self, client: Client) -> (Option<u32>, u8) {
        let (site, prefix_len) = self.rules.site.get(client.address);
        (site, client.scope(prefix_len))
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
