//! The handle of latency measurement.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Result, anyhow};
use windrose_agents::AgentRegistry;
use windrose_events::EventLog;
use windrose_publisher::Publisher;
use windrose_reflect::ReflectionState;
use windrose_replication::Replication;

/// Measures the RTT between resolvers and sites, by probes and by reflection.
pub struct LatencyMeasurer {
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) agents: Arc<AgentRegistry>,
    pub(crate) events: Arc<EventLog>,
    pub(crate) replication: Arc<dyn Replication>,
    /// The state of reflection, which outlives snapshots.
    pub(crate) reflection: Arc<ReflectionState>,
    pub(crate) counts: LatencyCounts,
}

/// What has been measured since the start.
#[derive(Default)]
pub struct LatencyCounts {
    /// How often sites were asked to probe a client group.
    pub probe_requests: AtomicU64,
    /// The RTTs that probes have measured, by `LatencyMethod`.
    pub probe_samples: [AtomicU64; 4],
    pub finished_reflections: AtomicU64,
    pub unfinished_reflections: AtomicU64,
}

impl LatencyMeasurer {
    pub fn new(
        publisher: &Arc<Publisher>,
        agents: &Arc<AgentRegistry>,
        events: &Arc<EventLog>,
        replication: &Arc<dyn Replication>,
    ) -> Result<Arc<Self>> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).map_err(|error| anyhow!("no randomness: {error}"))?;
        Ok(Arc::new(Self {
            publisher: Arc::clone(publisher),
            agents: Arc::clone(agents),
            events: Arc::clone(events),
            replication: Arc::clone(replication),
            reflection: Arc::new(ReflectionState::new(secret)),
            counts: LatencyCounts::default(),
        }))
    }

    pub fn counts(&self) -> &LatencyCounts {
        &self.counts
    }
}
