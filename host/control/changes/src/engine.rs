//! The handle of the change engine, and what it remembers between changes.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use windrose_accounting::Colouring;
use windrose_agents::AgentRegistry;
use windrose_client_data::{ClientTables, LatencyMeasurer};
use windrose_config::Config;
use windrose_dns::Name;
use windrose_events::EventLog;
use windrose_forwarding::Forwarding;
use windrose_health::HealthMonitor;
use windrose_model::{Secret, Settings};
use windrose_policy::Digest;
use windrose_publisher::Publisher;
use windrose_replication::Replication;
use windrose_rollouts::RolloutManager;
use windrose_source::Problems;
use windrose_state::{ChangeLock, FileStamps, StateDir};
use windrose_supervisor::Lifecycle;
use windrose_zones::{AcmeChallenges, KeyStore, ZoneSet};

use crate::files::TlsFiles;

/// The subsystems that have a part in a change.
pub struct Participants {
    pub lifecycle: Arc<Lifecycle>,
    pub change_lock: ChangeLock,
    pub state_dir: Arc<StateDir>,
    pub events: Arc<EventLog>,
    pub replication: Arc<dyn Replication>,
    pub publisher: Arc<Publisher>,
    pub agents: Arc<AgentRegistry>,
    pub health: Arc<HealthMonitor>,
    pub rollouts: Arc<RolloutManager>,
    pub keys: Arc<KeyStore>,
    pub challenges: Arc<AcmeChallenges>,
    pub client_tables: Arc<ClientTables>,
    pub latency: Arc<LatencyMeasurer>,
    pub colouring: Arc<Colouring>,
    pub forwarding: Arc<Forwarding>,
}

/// The steps of a change, in order. A failure at any of them leaves everything as it was.
#[derive(Clone, Copy, Debug, PartialEq, strum::VariantArray)]
pub enum Step {
    Validate,
    LoadZones,
    BindPolicies,
    OpenClientTables,
    StageFiles,
    StageForwarder,
    StartChecks,
    BuildSnapshot,
    CommitFiles,
}

/// Makes changes to the model, one at a time.
pub struct ChangeEngine {
    pub(crate) with: Participants,
    /// The server's own configuration file.
    pub(crate) config_path: PathBuf,
    pub(crate) started_with: Arc<Settings>,
    /// What DNS cookies are derived from if nothing else is given. It outlasts a restart.
    pub(crate) own_secret: Secret,
    pub(crate) loaded: ArcSwapOption<Loaded>,
    pub(crate) reload_error: Mutex<Option<String>>,
    /// The reloads that have succeeded, and those that have failed.
    pub(crate) reloads: [AtomicU64; 2],
    /// Ends when a cold start has stopped waiting for its checks.
    pub(crate) first_results: Mutex<Option<JoinHandle<()>>>,
    injected_failure: Mutex<Option<Step>>,
}

/// What the deployment in force was built from. The next change reuses what it does not touch.
pub(crate) struct Loaded {
    pub(crate) source: Arc<Source>,
    pub(crate) zones: Arc<ZoneSet>,
    pub(crate) tls: TlsFiles,
    /// Whether a NOTIFY is waiting, for each secondary zone. The flags outlive snapshots, so that
    /// one which a worker sets during a change is not lost.
    pub(crate) notified: Arc<HashMap<Name, Arc<AtomicBool>>>,
}

/// The configuration as its files had it.
pub(crate) struct Source {
    pub(crate) config: Config,
    /// The manifest of the pushed files, or none for the server's own.
    pub(crate) pushed: Option<Digest>,
    /// None if it is not known when the files were read.
    pub(crate) stamps: Option<FileStamps>,
    /// The warnings from parsing it.
    pub(crate) problems: Problems,
}

impl ChangeEngine {
    /// `settings` are those that the server is started with, and `token` is its admin token.
    pub fn new(
        with: Participants,
        config_path: &Path,
        settings: &Arc<Settings>,
        token: &str,
    ) -> Arc<Self> {
        Arc::new(Self {
            with,
            config_path: config_path.into(),
            started_with: Arc::clone(settings),
            own_secret: Secret(token.as_bytes().into()),
            loaded: ArcSwapOption::empty(),
            reload_error: Mutex::default(),
            reloads: Default::default(),
            first_results: Mutex::default(),
            injected_failure: Mutex::default(),
        })
    }

    /// Returns the certificate of the admin address, if it has one.
    pub fn admin_tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        self.loaded.load().as_ref()?.tls.admin.clone()
    }

    /// Returns the zones in force.
    pub fn zones(&self) -> Option<Arc<ZoneSet>> {
        Some(Arc::clone(&self.loaded.load().as_ref()?.zones))
    }

    /// Says why the last reload was refused, until one succeeds.
    pub fn reload_error(&self) -> Option<String> {
        self.reload_error.lock().clone()
    }

    /// Returns how many reloads have succeeded, and how many have failed.
    pub fn reloads(&self) -> [u64; 2] {
        self.reloads.each_ref().map(|count| count.load(Relaxed))
    }

    /// Makes the next change that reaches a step fail there. It is for tests.
    pub fn inject_failure(&self, step: Step) {
        *self.injected_failure.lock() = Some(step);
    }

    pub(crate) fn checkpoint(&self, step: Step) -> anyhow::Result<()> {
        tracing::debug!(?step, "a change has reached a step");
        let injected = self.injected_failure.lock().take_if(|injected| *injected == step);
        anyhow::ensure!(injected.is_none(), "a failure was injected at {step:?}");
        Ok(())
    }
}
