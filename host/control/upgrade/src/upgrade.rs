//! Starts the new process, and steps aside for it.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use windrose_accounting::Colouring;
use windrose_api::{ControlError, Done};
use windrose_client_data::ClientTables;
use windrose_forwarding::Forwarding;
use windrose_health::HealthMonitor;
use windrose_process::{InheritedState, hand_over, notify_systemd};
use windrose_state::{ChangeLock, StateDir};
use windrose_supervisor::{Lifecycle, blocking};

use crate::handoff::{HandoffState, LOCK_LABEL};

/// Hands the server over to a new process, with the subsystems whose state must go with it.
pub struct HotUpgrade {
    pub boot_id: u64,
    pub lifecycle: Arc<Lifecycle>,
    pub change_lock: ChangeLock,
    pub state_dir: Arc<StateDir>,
    pub health: Arc<HealthMonitor>,
    pub client_tables: Arc<ClientTables>,
    pub colouring: Arc<Colouring>,
    pub forwarding: Arc<Forwarding>,
    /// Starts as false. See [`Self::allow`].
    pub is_allowed: AtomicBool,
}

impl HotUpgrade {
    /// Allows upgrades, in a process that does nothing but serve. `sockets` are the workers'.
    pub fn allow(&self, sockets: Vec<(String, OwnedFd)>) {
        self.lifecycle.keep_sockets(sockets);
        self.is_allowed.store(true, Relaxed);
    }

    /// Starts the binary again, and returns once it has taken over. If it fails, this process goes
    /// on as it was.
    pub async fn upgrade(self: &Arc<Self>) -> Result<Done, ControlError> {
        if !self.is_allowed.load(Relaxed) {
            return Err(ControlError::invalid("only a running `windrose serve` can be upgraded"));
        }
        let no_requests = self.lifecycle.block_changes().await.ok_or(ControlError::Upgrading)?;
        let no_changes = self.change_lock.acquire().await;
        self.save_tables().await;

        tracing::info!("starting a new process to take over");
        let upgrade = Arc::clone(self);
        let (process_id, release) =
            blocking(move || upgrade.hand_over()).await.map_err(|error| {
                let message =
                    format!("the new process has failed, and the old one goes on: {error:#}");
                tracing::error!("{message}");
                ControlError::Invalid(message)
            })?;
        if let Err(error) = notify_systemd(&format!("MAINPID={process_id}")) {
            tracing::error!(%error, "cannot tell the service manager of the new process");
        }

        // This process makes no change ever again.
        std::mem::forget((no_requests, no_changes));
        self.lifecycle.set_replaced();

        let done = Done::new(format!("release {release} has taken over, as process {process_id}"));
        done.log();
        Ok(done)
    }

    /// Writes the tables that are otherwise saved only at intervals. A failure is logged.
    pub async fn save_tables(self: &Arc<Self>) {
        self.forwarding.save().await;
        let upgrade = Arc::clone(self);
        let results =
            blocking(move || [upgrade.client_tables.save(), upgrade.colouring.save()]).await;
        for error in results.into_iter().filter_map(Result::err) {
            tracing::error!(error = format!("{error:#}"), "cannot save a table");
        }
    }

    /// Returns the new process's id and release. It blocks.
    fn hand_over(&self) -> Result<(u32, String)> {
        // The new process reads the state directory, so nothing there may change from here on.
        self.state_dir.set_frozen(true);
        let result = self
            .inherited_state()
            .and_then(|state| hand_over(state, || self.lifecycle.is_stopping()));
        if result.is_err() {
            self.state_dir.set_frozen(false);
        }
        result
    }

    fn inherited_state(&self) -> Result<InheritedState> {
        let mut files = self.lifecycle.copy_sockets()?;
        files.extend(self.forwarding.copy_sockets()?);
        files.extend(self.state_dir.share_lock()?.map(|lock| (LOCK_LABEL.into(), lock.into())));

        let state =
            HandoffState { boot_id: self.boot_id, observations: self.health.export_observations() };
        Ok(InheritedState { files, state: rmp_serde::to_vec_named(&state)? })
    }
}
