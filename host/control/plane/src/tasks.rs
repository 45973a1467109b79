//! Starts the subsystems' tasks.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use windrose_accounting::{Accounting, Colouring};
use windrose_admin::{Admin, AdminHandles};
use windrose_agents::{AgentListener, PageFetcher};
use windrose_client_data::geo::GeoWatcher;
use windrose_client_data::{ClientTables, LatencyMeasurer};
use windrose_drains::DrainManager;
use windrose_fleet::{FleetHandles, FleetSync};
use windrose_forwarding::Forwarding;
use windrose_health::LastKnownHealth;
use windrose_link::{Identity, KEY_FILE};
use windrose_model::Server;
use windrose_recorder::Recorder;
use windrose_rollouts::{ModuleCache, RolloutManager};
use windrose_secondaries::Secondaries;
use windrose_state::StateDir;
use windrose_supervisor::Supervisor;
use windrose_zones::{AcmeChallenges, KeyStore};

use crate::subsystems::Subsystems;

impl Subsystems {
    /// Starts to listen to agents and to the fleet, whose results the first configuration waits for.
    pub(crate) async fn start_peers(
        &self,
        server: &Server,
        supervisor: &Supervisor,
    ) -> Result<Option<FleetSync>> {
        if server.agents.is_none() && self.fleet.is_none() {
            return Ok(None);
        }
        let agent_listener =
            AgentListener::new(&self.identity()?, &self.agents, self.publisher.shared())?;
        if let Some(address) = server.agents {
            agent_listener.listen(address, &self.lifecycle, supervisor).await?;
        }

        let Some(fleet) = &self.fleet else { return Ok(None) };
        let handles = FleetHandles {
            lifecycle: Arc::clone(&self.lifecycle),
            change_lock: self.change_lock.clone(),
            events: Arc::clone(&self.events),
            health: Arc::clone(&self.health),
            agent_listener,
            page_fetcher: PageFetcher::new(&self.agents, server),
            drains: Arc::clone(&self.drains),
            rollouts: Arc::clone(&self.rollouts),
            keys: Arc::clone(&self.keys),
            challenges: Arc::clone(&self.challenges),
            colouring: Arc::clone(&self.colouring),
            recorder: Arc::clone(&self.recorder),
            changes: Arc::clone(&self.changes),
        };
        Ok(Some(FleetSync::start(fleet, handles, supervisor).await?))
    }

    /// Returns the key that agents know this server by. Without it, no agent connects.
    fn identity(&self) -> Result<Identity> {
        Identity::open_file(&self.state_dir.path().join(KEY_FILE)).or_else(|error| {
            self.state_dir.do_without(KEY_FILE, "key for agents", &error.to_string())?;
            Ok(Identity::temporary()?)
        })
    }

    /// Starts the admin API, and returns the address at which this machine reaches it.
    pub(crate) async fn start_admin(
        &self,
        config_path: &Path,
        server: &Server,
        supervisor: &Arc<Supervisor>,
    ) -> Result<SocketAddr> {
        let handles = AdminHandles {
            config_path: config_path.into(),
            server: server.clone(),
            supervisor: Arc::clone(supervisor),
            lifecycle: Arc::clone(&self.lifecycle),
            state_dir: Arc::clone(&self.state_dir),
            events: Arc::clone(&self.events),
            replication: Arc::clone(&self.replication),
            agents: Arc::clone(&self.agents),
            page_fetcher: PageFetcher::new(&self.agents, server),
            health: Arc::clone(&self.health),
            publisher: Arc::clone(&self.publisher),
            drains: Arc::clone(&self.drains),
            modules: Arc::clone(&self.modules),
            rollouts: Arc::clone(&self.rollouts),
            keys: Arc::clone(&self.keys),
            challenges: Arc::clone(&self.challenges),
            secondaries: Arc::clone(&self.secondaries),
            latency: Arc::clone(&self.latency),
            accounting: Arc::clone(&self.accounting),
            forwarding: Arc::clone(&self.forwarding),
            recorder: Arc::clone(&self.recorder),
            changes: Arc::clone(&self.changes),
            upgrade: Arc::clone(&self.upgrade),
        };
        Admin::new(handles, self.token.clone())?.listen().await
    }

    /// Starts the tasks that have nothing to do until a configuration is in force.
    pub(crate) fn start_tasks(&self, supervisor: &Supervisor) {
        let geo_watcher = GeoWatcher {
            publisher: Arc::clone(&self.publisher),
            change_lock: self.change_lock.clone(),
        };
        supervisor.spawn("state-directory", &self.state_dir, StateDir::run);
        supervisor.spawn("last-known-health", &self.last_known, LastKnownHealth::run);
        supervisor.spawn("drains", &self.drains, DrainManager::run);
        supervisor.spawn("policy-instances", &self.modules, ModuleCache::run);
        supervisor.spawn("trials", &self.rollouts, RolloutManager::run);
        supervisor.spawn("dnssec-keys", &self.keys, KeyStore::run);
        supervisor.spawn("dnssec-first-keys", &self.keys, KeyStore::retry_first_keys);
        supervisor.spawn("acme", &self.challenges, AcmeChallenges::run);
        supervisor.spawn("secondaries", &self.secondaries, Secondaries::run);
        supervisor.spawn("geolocation", &Arc::new(geo_watcher), GeoWatcher::run);
        supervisor.spawn("latency-probes", &self.latency, LatencyMeasurer::run_probes);
        supervisor.spawn("reflection", &self.latency, LatencyMeasurer::run_reflection);
        supervisor.spawn("client-tables", &self.client_tables, ClientTables::run);
        supervisor.spawn("demand", &self.accounting, Accounting::run);
        supervisor.spawn("clusters", &self.colouring, Colouring::run);
        supervisor.spawn("forwarder", &self.forwarding, Forwarding::run);
        supervisor.spawn("history", &self.recorder, Recorder::run);
    }
}
