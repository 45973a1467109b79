//! The subsystems that the admin address dispatches to and reports on.

use std::path::PathBuf;
use std::sync::Arc;

use windrose_accounting::Accounting;
use windrose_agents::{AgentRegistry, PageFetcher};
use windrose_changes::ChangeEngine;
use windrose_client_data::LatencyMeasurer;
use windrose_drains::DrainManager;
use windrose_events::EventLog;
use windrose_forwarding::Forwarding;
use windrose_health::HealthMonitor;
use windrose_model::Server;
use windrose_publisher::Publisher;
use windrose_recorder::Recorder;
use windrose_replication::Replication;
use windrose_rollouts::{ModuleCache, RolloutManager};
use windrose_secondaries::Secondaries;
use windrose_state::StateDir;
use windrose_supervisor::{Lifecycle, Supervisor};
use windrose_upgrade::HotUpgrade;
use windrose_zones::{AcmeChallenges, KeyStore};

/// A handle of each subsystem.
pub struct AdminHandles {
    /// The path of the server's own configuration file.
    pub config_path: PathBuf,
    /// The `[server]` section as it was at the start.
    pub server: Server,
    pub supervisor: Arc<Supervisor>,
    pub lifecycle: Arc<Lifecycle>,
    pub state_dir: Arc<StateDir>,
    pub events: Arc<EventLog>,
    pub replication: Arc<dyn Replication>,
    pub agents: Arc<AgentRegistry>,
    pub page_fetcher: PageFetcher,
    pub health: Arc<HealthMonitor>,
    pub publisher: Arc<Publisher>,
    pub drains: Arc<DrainManager>,
    pub modules: Arc<ModuleCache>,
    pub rollouts: Arc<RolloutManager>,
    pub keys: Arc<KeyStore>,
    pub challenges: Arc<AcmeChallenges>,
    pub secondaries: Arc<Secondaries>,
    pub latency: Arc<LatencyMeasurer>,
    pub accounting: Arc<Accounting>,
    pub forwarding: Arc<Forwarding>,
    pub recorder: Arc<Recorder>,
    pub changes: Arc<ChangeEngine>,
    pub upgrade: Arc<HotUpgrade>,
}
