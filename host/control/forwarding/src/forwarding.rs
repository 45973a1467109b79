//! The handle of the forwarder, and its life cycle.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use windrose_answer::SharedState;
use windrose_api::ControlError;
use windrose_cache::{CacheFrontend, PrefetchRecord};
use windrose_events::EventLog;
use windrose_forward::{ForwardListeners, Forwarder};
use windrose_model::Forward;
use windrose_state::{StateDir, table_format};
use windrose_supervisor::{Heartbeat, Lifecycle, blocking};

const PREFETCH_FILE: &str = "predictions.msgpack";
const PREFETCH_VERSION: u32 = 1;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// How long a server that stops waits for the lookups that clients are waiting for.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

/// Owns the forwarder, whose thread is started by the first configuration with `[forward]`.
pub struct Forwarding {
    pub(crate) shared: Arc<SharedState>,
    state_dir: Arc<StateDir>,
    events: Arc<EventLog>,
    lifecycle: Arc<Lifecycle>,
    max_sockets: usize,
    forwarder: OnceLock<Forwarder>,
    in_force: Mutex<InForce>,
}

#[derive(Default)]
struct InForce {
    /// None without `[forward]`. A forwarder that has been removed keeps only its thread.
    settings: Option<Forward>,
    ports: ForwardListeners,
}

/// New settings for the forwarder, with their ports bound. Dropping it closes the new ports.
pub struct StagedForwarder {
    settings: Option<Forward>,
    ports: ForwardListeners,
}

impl Forwarding {
    /// The forwarder may open `max_sockets` sockets to upstreams.
    pub fn new(
        shared: &Arc<SharedState>,
        state_dir: &Arc<StateDir>,
        events: &Arc<EventLog>,
        lifecycle: &Arc<Lifecycle>,
        max_sockets: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            shared: Arc::clone(shared),
            state_dir: Arc::clone(state_dir),
            events: Arc::clone(events),
            lifecycle: Arc::clone(lifecycle),
            max_sockets,
            forwarder: OnceLock::new(),
            in_force: Mutex::default(),
        })
    }

    /// Returns the forwarder, if any configuration has had one.
    pub fn forwarder(&self) -> Option<&Forwarder> {
        self.forwarder.get()
    }

    /// Does all that can fail in changing the settings. Returns none if they are in force already.
    pub async fn stage(
        self: &Arc<Self>,
        settings: Option<&Forward>,
    ) -> Result<Option<StagedForwarder>> {
        if self.in_force.lock().settings.as_ref() == settings {
            return Ok(None);
        }
        let Some(settings) = settings else {
            return Ok(Some(StagedForwarder {
                settings: None,
                ports: ForwardListeners::default(),
            }));
        };

        let ports =
            self.in_force.lock().ports.bind(settings, |label| self.lifecycle.inherit(label))?;
        match self.forwarder.get() {
            // This fails if its thread has ended.
            Some(forwarder) => forwarder.with(|_| ()).await?,
            // It stays idle until the commit gives it routes.
            None => self.start_forwarder(settings)?,
        }
        Ok(Some(StagedForwarder { settings: Some(settings.clone()), ports }))
    }

    /// Puts staged settings in force, and returns what workers are to forward through.
    pub async fn commit(&self, staged: StagedForwarder) -> Option<Arc<CacheFrontend>> {
        let StagedForwarder { settings, ports } = staged;
        *self.in_force.lock() = InForce { settings: settings.clone(), ports: ports.clone() };
        let is_enabled = settings.is_some();

        // If its thread has ended since it was staged, `run` reports that.
        let settings = settings.unwrap_or_else(Forward::disabled);
        self.forwarder.get()?.configure(settings, ports).await.ok().filter(|_| is_enabled)
    }

    /// Returns copies of the forwarder's ports, for the process that takes over in an upgrade.
    pub fn copy_sockets(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        self.in_force.lock().ports.export()
    }

    /// Writes what the prefetcher has learnt. A failure is logged.
    pub async fn save(&self) {
        let Ok((forwarder, settings)) = self.enabled() else { return };
        if !settings.cache.predict || !self.state_dir.can_save(PREFETCH_FILE) {
            return;
        }
        let Ok(records) = forwarder.with(|state| state.prefetcher.export()).await else { return };

        let state_dir = Arc::clone(&self.state_dir);
        let written = blocking(move || {
            state_dir.write_with(PREFETCH_FILE, |file| {
                table_format::write(file, PREFETCH_VERSION, (), records.into_iter())
            })
        });
        if let Err(error) = written.await {
            tracing::error!(error = format!("{error:#}"), "cannot save a table");
        }
    }

    /// Saves at intervals. It returns if the forwarder's thread has ended, and stalls if that does,
    /// so that the supervisor sees both.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut last_saved = Instant::now();
        loop {
            if let Some(forwarder) = self.forwarder.get()
                && forwarder.with(|_| ()).await.is_err()
            {
                return;
            }
            if last_saved.elapsed() >= SAVE_INTERVAL {
                self.save().await;
                last_saved = Instant::now();
            }
            heartbeat.sleep(POLL_INTERVAL).await;
        }
    }

    /// Finishes the lookups that clients are waiting for, and saves.
    pub async fn finish(&self) {
        let Ok((forwarder, settings)) = self.enabled() else { return };
        // What waits in its ports is for the process that has taken over, if any.
        let _ = forwarder.configure(settings, ForwardListeners::default()).await;

        let idle = async {
            while forwarder.with(|state| state.is_busy()).await.unwrap_or(false) {
                sleep(SHUTDOWN_GRACE / 100).await;
            }
        };
        let _ = timeout(SHUTDOWN_GRACE, idle).await;
        self.save().await;
    }

    pub(crate) fn enabled(&self) -> Result<(&Forwarder, Forward), ControlError> {
        let settings = self.in_force.lock().settings.clone();
        let disabled = || ControlError::NotFound("this server has no cache; add [forward]".into());
        self.forwarder.get().zip(settings).ok_or_else(disabled)
    }

    /// Starts the forwarder's thread, and has the saved predictions read in the background.
    fn start_forwarder(self: &Arc<Self>, settings: &Forward) -> Result<()> {
        let tap = self.events.loggers().tap();
        let forwarder = Forwarder::start(settings, &self.shared, tap, self.max_sockets)?;
        self.forwarder.get_or_init(|| forwarder);

        let forwarding = Arc::clone(self);
        self.state_dir.read_in_background(PREFETCH_FILE, "predictions", move |file| {
            let mut records = Vec::<PrefetchRecord>::new();
            table_format::read(file, PREFETCH_VERSION, |()| |record| records.push(record))?;

            let now = forwarding.shared.now_ms();
            if let Some(forwarder) = forwarding.forwarder() {
                // If its thread has ended, `run` reports that.
                let import = forwarder.with(move |state| state.prefetcher.import(records, now));
                let _ = futures_lite::future::block_on(import);
            }
            Ok(())
        })?;
        Ok(())
    }
}
