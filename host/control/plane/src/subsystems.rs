//! Creates the subsystems, each from the handles of those below it.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use windrose_accounting::{Accounting, Colouring};
use windrose_agents::AgentRegistry;
use windrose_answer::SharedState;
use windrose_changes::{ChangeEngine, Participants};
use windrose_client_data::{ClientTables, LatencyMeasurer};
use windrose_config::Config;
use windrose_drains::DrainManager;
use windrose_events::EventLog;
use windrose_fleet::{Fleet, FleetParts};
use windrose_forwarding::Forwarding;
use windrose_health::{HealthMonitor, LastKnownHealth};
use windrose_publisher::Publisher;
use windrose_recorder::Recorder;
use windrose_replication::{Replication, Standalone};
use windrose_rollouts::{ModuleCache, RolloutManager};
use windrose_secondaries::Secondaries;
use windrose_state::clock::unix_ms;
use windrose_state::{ChangeLock, StateDir};
use windrose_supervisor::{Lifecycle, Supervisor};
use windrose_upgrade::{HotUpgrade, Inheritance};
use windrose_zones::{AcmeChallenges, KeyStore};

/// The forwarder gets half as many sockets as the checks, and at least this many.
const MIN_FORWARDER_SOCKETS: usize = 16;

/// Parts to use in place of those that a server makes for itself. Only the simulation has any.
#[derive(Default)]
pub(crate) struct Substitutes {
    pub(crate) events: Option<Arc<EventLog>>,
    pub(crate) modules: Option<Arc<ModuleCache>>,
    pub(crate) replication: Option<Arc<dyn Replication>>,
}

/// The handle of every subsystem, from the bottom up.
pub(crate) struct Subsystems {
    pub(crate) lifecycle: Arc<Lifecycle>,
    pub(crate) state_dir: Arc<StateDir>,
    pub(crate) token: String,
    pub(crate) change_lock: ChangeLock,
    pub(crate) events: Arc<EventLog>,
    pub(crate) agents: Arc<AgentRegistry>,
    pub(crate) health: Arc<HealthMonitor>,
    pub(crate) last_known: Arc<LastKnownHealth>,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) modules: Arc<ModuleCache>,
    pub(crate) fleet: Option<Arc<Fleet>>,
    pub(crate) replication: Arc<dyn Replication>,
    pub(crate) drains: Arc<DrainManager>,
    pub(crate) rollouts: Arc<RolloutManager>,
    pub(crate) keys: Arc<KeyStore>,
    pub(crate) challenges: Arc<AcmeChallenges>,
    pub(crate) client_tables: Arc<ClientTables>,
    pub(crate) latency: Arc<LatencyMeasurer>,
    pub(crate) colouring: Arc<Colouring>,
    pub(crate) accounting: Arc<Accounting>,
    pub(crate) forwarding: Arc<Forwarding>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) changes: Arc<ChangeEngine>,
    pub(crate) secondaries: Arc<Secondaries>,
    pub(crate) upgrade: Arc<HotUpgrade>,
}

impl Subsystems {
    pub(crate) async fn open(
        config_path: &Path,
        config: &Config,
        probe_sockets: usize,
        inheritance: Inheritance,
        supervisor: &Supervisor,
        substitutes: Substitutes,
    ) -> Result<Self> {
        let settings = &config.model.settings;
        let server = &settings.server;
        let Inheritance { boot_id, observations, state_dir_lock, lifecycle } = inheritance;
        let lifecycle = Arc::new(lifecycle);
        let is_upgrade = state_dir_lock.is_some();
        let state_dir = Arc::new(StateDir::open(&server.state_dir, state_dir_lock)?);
        let token = state_dir.token()?;
        let change_lock = ChangeLock::default();
        let shared = Arc::new(SharedState::new(server.threads));
        let started_unix_ms = unix_ms();
        // The forwarder logs queries as a worker does.
        let events = match substitutes.events {
            Some(events) => events,
            None => Arc::new(EventLog::start(server.threads + 1)?),
        };

        let agents = Arc::new(AgentRegistry::default());
        agents.stage(&settings.sites).commit();
        let own_site = server.site.as_deref();
        let health = HealthMonitor::start(
            supervisor,
            &agents,
            &shared,
            own_site,
            probe_sockets,
            observations,
        )?;
        let last_known = LastKnownHealth::new(&health, &state_dir);
        if !lifecycle.is_successor() {
            last_known.restore()?;
        }
        let publisher = Publisher::start(supervisor, &shared, health.changes(), &events)?;
        let modules = match substitutes.modules {
            Some(modules) => modules,
            None => Arc::new(ModuleCache::open(server.threads, state_dir.path(), is_upgrade)?),
        };

        let mut fleet = None;
        if let Some(fleet_settings) = settings.fleet.clone()
            && substitutes.replication.is_none()
        {
            let parts = FleetParts {
                settings: fleet_settings,
                config,
                config_path,
                token: &token,
                boot_id,
                is_upgrade,
                started_unix_ms,
                state_dir: &state_dir,
                publisher: &publisher,
                agents: &agents,
                modules: &modules,
            };
            fleet = Some(Fleet::connect(parts).await?);
        }
        let replication: Arc<dyn Replication> = match &fleet {
            Some(fleet) => Arc::clone(fleet) as _,
            None => substitutes.replication.unwrap_or_else(|| Arc::new(Standalone)),
        };

        let keys = KeyStore::open(&state_dir, &publisher, &events, &replication, &change_lock)?;
        let challenges = AcmeChallenges::open(&state_dir, &publisher, &replication)?;
        let drains = DrainManager::open(&state_dir, &publisher, &events, &replication)?;
        let rollouts = RolloutManager::open(
            &modules,
            &state_dir,
            &publisher,
            &events,
            &replication,
            &change_lock,
        )?;
        let client_tables = ClientTables::new(
            &state_dir,
            &shared,
            &replication,
            server.persist_entries,
            started_unix_ms,
        );
        let latency = LatencyMeasurer::new(&publisher, &agents, &events, &replication)?;
        let colouring = Colouring::new(&state_dir, &publisher, &replication, started_unix_ms);
        let accounting = Accounting::new(&publisher, &agents, &replication, &colouring);
        let forwarder_sockets = (probe_sockets / 2).max(MIN_FORWARDER_SOCKETS);
        let forwarding =
            Forwarding::new(&shared, &state_dir, &events, &lifecycle, forwarder_sockets);
        let recorder = Recorder::new(&state_dir, &publisher, &events, replication.node_name());

        let participants = Participants {
            lifecycle: Arc::clone(&lifecycle),
            change_lock: change_lock.clone(),
            state_dir: Arc::clone(&state_dir),
            events: Arc::clone(&events),
            replication: Arc::clone(&replication),
            publisher: Arc::clone(&publisher),
            agents: Arc::clone(&agents),
            health: Arc::clone(&health),
            rollouts: Arc::clone(&rollouts),
            keys: Arc::clone(&keys),
            challenges: Arc::clone(&challenges),
            client_tables: Arc::clone(&client_tables),
            latency: Arc::clone(&latency),
            colouring: Arc::clone(&colouring),
            forwarding: Arc::clone(&forwarding),
        };
        let changes = ChangeEngine::new(participants, config_path, settings, &token);
        let secondaries = Secondaries::new(&state_dir, &publisher, &events, &changes);
        let upgrade = Arc::new(HotUpgrade {
            boot_id,
            lifecycle: Arc::clone(&lifecycle),
            change_lock: change_lock.clone(),
            state_dir: Arc::clone(&state_dir),
            health: Arc::clone(&health),
            client_tables: Arc::clone(&client_tables),
            colouring: Arc::clone(&colouring),
            forwarding: Arc::clone(&forwarding),
            is_allowed: false.into(),
        });

        Ok(Self {
            lifecycle,
            state_dir,
            token,
            change_lock,
            events,
            agents,
            health,
            last_known,
            publisher,
            modules,
            fleet,
            replication,
            drains,
            rollouts,
            keys,
            challenges,
            client_tables,
            latency,
            colouring,
            accounting,
            forwarding,
            recorder,
            changes,
            secondaries,
            upgrade,
        })
    }
}
