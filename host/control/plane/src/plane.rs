//! The life of the control plane, from its start to its end.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use windrose_answer::{Responder, SharedState};
use windrose_api::{ControlError, Summary};
use windrose_changes::ChangeEngine;
use windrose_config::Config;
use windrose_events::{AuditEntry, event};
use windrose_fleet::FleetSync;
use windrose_history::EventKind;
use windrose_log::Tap;
use windrose_model::Server;
use windrose_process::InheritedState;
use windrose_source::Problems;
use windrose_state::author;
use windrose_steer::Steerer;
use windrose_supervisor::{Lifecycle, Supervisor, blocking};
use windrose_upgrade::Inheritance;

use crate::subsystems::{Substitutes, Subsystems};

/// Everything in a server but its workers. No query ever waits for it. Dropping it stops its tasks.
pub struct ControlPlane {
    config_path: PathBuf,
    /// As it was at the start.
    server: Server,
    supervisor: Arc<Supervisor>,
    pub(crate) subsystems: Subsystems,
    /// Held between joining a fleet and catching up with it.
    fleet_sync: Option<FleetSync>,
}

impl ControlPlane {
    /// Takes the state directory, and connects to agents and the fleet. `config_path` is the
    /// server's own file, and `probe_sockets` is how many checks may be under way at once.
    /// `inherited` is the state of a process to take over from.
    pub async fn open(
        config_path: &Path,
        config: &Config,
        probe_sockets: usize,
        inherited: Option<InheritedState>,
    ) -> Result<Self> {
        Self::open_with(config_path, config, probe_sockets, inherited, Substitutes::default()).await
    }

    pub(crate) async fn open_with(
        config_path: &Path,
        config: &Config,
        probe_sockets: usize,
        inherited: Option<InheritedState>,
        substitutes: Substitutes,
    ) -> Result<Self> {
        let inheritance = Inheritance::new(inherited)?;
        let supervisor = Arc::new(Supervisor::start()?);
        let subsystems = Subsystems::open(
            config_path,
            config,
            probe_sockets,
            inheritance,
            &supervisor,
            substitutes,
        )
        .await?;

        let server = config.model.settings.server.clone();
        let fleet_sync = subsystems.start_peers(&server, &supervisor).await?;
        Ok(Self { config_path: config_path.into(), server, supervisor, subsystems, fleet_sync })
    }

    /// Starts the admin API, and returns the address at which this machine reaches it.
    pub async fn start_admin(&self) -> Result<SocketAddr> {
        self.subsystems.start_admin(&self.config_path, &self.server, &self.supervisor).await
    }

    /// Puts the first configuration in force, and starts the remaining tasks. `problems` has what
    /// was found in parsing it. Checks may still lack their [first results](ChangeEngine::first_results).
    pub async fn start(
        &mut self,
        config: Config,
        problems: Problems,
    ) -> Result<Summary, ControlError> {
        let Subsystems { changes, health, events, publisher, .. } = &self.subsystems;
        changes.load_first(config, problems).await?;
        self.subsystems.start_tasks(&self.supervisor);

        let message = format!("started release {}", env!("CARGO_PKG_VERSION"));
        events.audit(AuditEntry {
            by: author::SERVER,
            action: "start",
            message: &message,
            ..AuditEntry::default()
        });
        events.record(event(EventKind::Start, message, ""));

        if let Some(fleet_sync) = self.fleet_sync.take() {
            fleet_sync.catch_up(&self.supervisor).await;
        }
        health.forget_inherited();
        Ok(publisher.deployment()?.summary())
    }

    /// Returns the snapshot, the counters and the clock that the workers share.
    pub fn shared(&self) -> &Arc<SharedState> {
        self.subsystems.publisher.shared()
    }

    pub fn changes(&self) -> &Arc<ChangeEngine> {
        &self.subsystems.changes
    }

    pub fn lifecycle(&self) -> &Lifecycle {
        &self.subsystems.lifecycle
    }

    pub fn supervisor(&self) -> &Supervisor {
        &self.supervisor
    }

    /// Makes the responder of one worker.
    pub fn responder(&self, worker: usize) -> Responder {
        let runner = self.subsystems.modules.runtime().runner();
        Responder::new(Steerer::new(worker, runner, fastrand::u64(..)))
    }

    /// Makes one worker's connection to the query logs.
    pub fn log_tap(&self) -> Tap {
        self.subsystems.events.loggers().tap()
    }

    /// Allows upgrades, in a process that does nothing but serve. `sockets` are the workers'.
    pub fn allow_upgrades(&self, sockets: Vec<(String, OwnedFd)>) {
        self.subsystems.upgrade.allow(sockets);
    }

    /// Records that the server is going away.
    pub fn begin_shutdown(&self) {
        if self.subsystems.lifecycle.set_stopping() {
            self.subsystems.state_dir.remove_admin_address();
        }
    }

    /// Writes what is left to write, once the workers have stopped.
    pub async fn finish(self) {
        self.subsystems.forwarding.finish().await;
        let events = Arc::clone(&self.subsystems.events);
        tokio::join!(self.save_state(), blocking(move || events.loggers().close()));
    }

    /// Writes all that is otherwise saved only at intervals.
    pub(crate) async fn save_state(&self) {
        let Subsystems { drains, upgrade, recorder, last_known, .. } = &self.subsystems;
        // Drains that cannot be saved come from the fleet again, and health from the checks.
        let _ = tokio::join!(
            drains.save_merged(),
            upgrade.save_tables(),
            last_known.save_now(),
            recorder.flush()
        );
    }
}

impl Drop for ControlPlane {
    fn drop(&mut self) {
        self.supervisor.stop();
    }
}
