//! The state of the control plane, and the steps that its operations share.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, PoisonError};

use arc_swap::{ArcSwap, ArcSwapOption};
use crossbeam_queue::ArrayQueue;
use futures_lite::FutureExt;
use tokio::sync::Mutex;
use windrose_answer::{Board, Responder, Snapshot};
use windrose_clients::{Geo, World};
use windrose_config::Config;
use windrose_forward::{Forwarder, Ports};
use windrose_log::{Loggers, Tap};
use windrose_model::{Server, parse_name};
use windrose_probe::Prober;
use windrose_process::Estate;
use windrose_reflect::{Office, Sample};
use windrose_source::{Problems, closest_match};
use windrose_steer::{Policies, Steerer};

use crate::accounts::{Logged, WAITING_REPORTS};
use crate::api::Identity;
use crate::challenges::Noticeboard;
use crate::colouring::Studio;
use crate::deployment::{Deployment, Watched};
use crate::drains::Drains;
use crate::fleet::Fleet;
use crate::heap;
use crate::history::History;
use crate::hub::Hub;
use crate::keys::Safe;
use crate::modules::Modules;
use crate::news::News;
use crate::reflecting::WAITING_SAMPLES;
use crate::rollout::{Rollouts, unix_ms};
use crate::secondaries::Transfers;
use crate::state_dir::StateDir;
use crate::succession::Succession;
use crate::tables::Saved;
use crate::tokens::Tokens;

/// Why an operation changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Malformed(String),
    /// There is no token, or it is not known.
    #[error("{0}")]
    Unauthorised(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Files(Problems),
    #[error("the server is still starting; try again in a moment")]
    Starting,
    #[error("the server is being upgraded; try again in a moment")]
    Upgrading,
    /// The fleet has not been reached.
    #[error("{0}")]
    CutOff(String),
    #[error("{0:#}")]
    Internal(anyhow::Error),
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self::Internal(error)
    }
}

/// What is being served.
#[derive(Clone)]
pub(crate) struct Current {
    pub(crate) deployment: Arc<Deployment>,
    pub(crate) drains: Arc<Drains>,
    pub(crate) rollouts: Arc<Rollouts>,
}

pub struct Control {
    pub board: Arc<Board>,
    pub(crate) config_path: PathBuf,
    /// As it was at the start.
    pub(crate) server: Server,
    pub(crate) store: StateDir,
    pub(crate) succession: Succession,
    pub(crate) safe: Safe,
    pub(crate) noticeboard: Noticeboard,
    pub(crate) transfers: Transfers,
    pub(crate) token: String,
    pub(crate) tokens: ArcSwap<Tokens>,
    pub(crate) changing_tokens: Mutex<()>,
    /// Requests whose token was missing or wrong.
    pub(crate) unauthorised: AtomicU64,
    pub(crate) admin_tls: ArcSwapOption<rustls::ServerConfig>,
    pub(crate) loggers: Loggers,
    pub(crate) history: History,
    /// None until there has been a `[forward]`.
    pub(crate) forwarder: OnceLock<Forwarder>,
    pub(crate) forward_ports: std::sync::Mutex<Ports>,
    /// How many the forwarder may open.
    pub(crate) spare_sockets: usize,
    pub(crate) modules: Modules,
    pub(crate) prober: Prober,
    pub(crate) news: Arc<News>,
    pub(crate) hub: Arc<Hub>,
    /// Set before the first configuration is in place, or never.
    pub(crate) fleet: OnceLock<Arc<Fleet>>,
    /// The time since 1970 at which the board's clock stood at 0.
    pub(crate) epoch_ms: u64,
    pub(crate) saved: Arc<Mutex<Saved>>,
    /// Held for the whole of a reload or a swap, so that they take turns. A drain does not
    /// wait for it: it may be urgent, and they may be slow.
    pub(crate) slow_change: Mutex<()>,
    /// Held for the whole of a drain, and while a reload puts its services in force.
    pub(crate) draining: Mutex<()>,
    /// Held while publishing, and never while writing: failover must not wait for a disk.
    /// None until the first configuration is in place.
    pub(crate) current: Mutex<Option<Current>>,
    /// How the cores wait, once they run.
    pub(crate) io: OnceLock<&'static str>,
    /// Reloads that succeeded, and that failed.
    pub(crate) reloads: [AtomicU64; 2],
    pub(crate) reload_error: Mutex<Option<String>>,
    pub(crate) automatic_rollbacks: AtomicU64,
    pub(crate) surveys_ordered: AtomicU64,
    pub(crate) logged: ArrayQueue<Logged>,
    pub(crate) demand_groups: AtomicUsize,
    pub(crate) office: Arc<Office>,
    /// From agents, each with its site.
    pub(crate) samples: ArrayQueue<(Arc<str>, Sample)>,
    /// Those that were finished, and those that were not.
    pub(crate) reflections: [AtomicU64; 2],
    /// None until an endpoint has spare addresses.
    pub(crate) studio: OnceLock<std::sync::Mutex<Studio>>,
    /// By method.
    pub(crate) latency_samples: [AtomicU64; 4],
    retired: std::sync::Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

impl Control {
    /// Takes the state folder. `path` is the server's own file, and `probe_sockets` how many checks may be
    /// under way at once. `estate` is that of a process to take over from.
    pub fn new(
        path: &Path,
        config: &Config,
        probe_sockets: usize,
        estate: Option<Estate>,
    ) -> anyhow::Result<Arc<Self>> {
        let succession = Succession::new(estate)?;
        let store =
            StateDir::open(&config.model.settings.server.state_dir, succession.inherit_lock())?;
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).map_err(|error| anyhow::anyhow!("no randomness: {error}"))?;
        Ok(Arc::new(Self {
            board: Arc::new(Board::new(config.model.settings.server.threads)),
            config_path: path.into(),
            server: config.model.settings.server.clone(),
            succession,
            safe: Safe::open(&store)?,
            noticeboard: Noticeboard::open(&store)?,
            transfers: Transfers::default(),
            token: store.token()?,
            tokens: ArcSwap::from_pointee(store.read()?),
            changing_tokens: Mutex::default(),
            unauthorised: AtomicU64::new(0),
            admin_tls: ArcSwapOption::empty(),
            // The forwarder logs as a core does.
            loggers: Loggers::start(config.model.settings.server.threads + 1)?,
            forwarder: OnceLock::new(),
            forward_ports: Default::default(),
            spare_sockets: (probe_sockets / 2).max(16),
            history: History::default(),
            store,
            modules: Modules::new(config.model.settings.server.threads)?,
            prober: Prober::new(probe_sockets),
            news: Arc::default(),
            hub: Arc::default(),
            fleet: OnceLock::new(),
            epoch_ms: unix_ms(),
            saved: Arc::default(),
            slow_change: Mutex::default(),
            draining: Mutex::default(),
            current: Mutex::default(),
            io: OnceLock::new(),
            reloads: Default::default(),
            reload_error: Mutex::default(),
            automatic_rollbacks: AtomicU64::new(0),
            surveys_ordered: AtomicU64::new(0),
            logged: ArrayQueue::new(WAITING_REPORTS),
            demand_groups: AtomicUsize::new(0),
            office: Arc::new(Office::new(secret)),
            samples: ArrayQueue::new(WAITING_SAMPLES),
            reflections: Default::default(),
            studio: OnceLock::new(),
            latency_samples: Default::default(),
            retired: Default::default(),
        }))
    }

    /// Makes the responder for one core.
    pub fn responder(&self, core: usize) -> Responder {
        Responder::new(Steerer::new(core, self.modules.runtime.runner(), fastrand::u64(..)))
    }

    /// Makes one core's way to the logs.
    pub fn tap(&self) -> Tap {
        self.loggers.tap()
    }

    /// Says that the cores are serving, and how they wait.
    pub fn set_ready(&self, io: &'static str) {
        let _ = self.io.set(io);
        self.succession.note_ready();
    }

    /// Says that the server is going away.
    pub fn close(&self) {
        if self.succession.step_down() {
            self.store.remove_admin_address();
        }
    }

    /// Writes what is left to write, once the cores have stopped.
    pub async fn finish(self: &Arc<Self>) {
        self.finish_forwarding().await;
        let closed = self.blocking(|it| it.loggers.close());
        // After an upgrade the tables are the new process's to write.
        let saved = self.relieved().or(async { _ = self.save_tables().await });
        drop(tokio::join!(saved, self.write_history(), closed));
    }

    pub(crate) async fn current(&self) -> Result<Current, Refusal> {
        self.current.lock().await.clone().ok_or(Refusal::Starting)
    }

    pub(crate) fn need_fleet(&self) -> Result<&Arc<Fleet>, Refusal> {
        let alone =
            || Refusal::Invalid("this server is in no fleet; add [fleet] and restart it".into());
        self.fleet.get().ok_or_else(alone)
    }

    /// Brings the cores' view of a service up to date. The caller holds `current`.
    pub(crate) fn publish(&self, watched: &Watched, drains: &Drains, policies: Option<Policies>) {
        let policies = policies.unwrap_or_else(|| watched.service.policies());
        let states = watched.states(drains);
        self.retire(watched.service.publish(&states, policies));
        self.note_states(watched, &states);
    }

    /// Runs slow work on another thread, so that checks keep their time.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let control = Arc::clone(self);
        Ok(tokio::task::spawn_blocking(move || work(&control))
            .await
            .map_err(anyhow::Error::from)?)
    }

    /// Keeps something that a core may still be reading, so that no core has to free it.
    pub(crate) fn retire(&self, value: Arc<dyn Any + Send + Sync>) {
        lock(&self.retired).push(value);
    }

    /// Frees what was retired and is read no more.
    pub(crate) fn free_retired(&self) {
        let mut retired = lock(&self.retired);
        let unused: Vec<_> =
            retired.extract_if(.., |value| Arc::strong_count(value) == 1).collect();
        drop(retired);
        let ends_a_reload = unused
            .iter()
            .any(|value| value.is::<Snapshot>() || value.is::<World>() || value.is::<Geo>());
        drop(unused);
        if ends_a_reload {
            heap::trim();
        }
    }
}

impl Current {
    /// Says by its name whether a service is the `only` one wanted, or without that one that may be seen.
    pub(crate) fn sieve(
        &self,
        who: Identity,
        only: Option<String>,
    ) -> Result<impl Fn(&str) -> bool + use<>, Refusal> {
        let only = only
            .map(|it| who.may_reach(Some(&it)).and_then(|()| Ok(self.service(&it)?.name.clone())))
            .transpose()?;
        Ok(move |name: &str| only.as_ref().map_or_else(|| who.may_see(name), |it| it == name))
    }

    pub(crate) fn zone(&self, text: &str) -> Result<&windrose_model::Zone, Refusal> {
        let (zones, name) = (&self.deployment.config.model.zones, parse_name(text).ok());
        let found = zones.iter().find(|it| Some(&it.name) == name.as_ref());
        found.ok_or_else(|| not_found("zone", text, zones.iter().map(|it| it.name.to_string())))
    }

    /// Finds a service by its name as an operator typed it.
    pub(crate) fn service(&self, text: &str) -> Result<&Watched, Refusal> {
        let found = parse_name(text).ok().and_then(|name| self.deployment.get(&name));
        found.ok_or_else(|| {
            let names = self.deployment.services.iter().map(|watched| &watched.name);
            not_found("service", text, names)
        })
    }
}

pub(crate) fn not_found<S: AsRef<str>>(
    what: &str,
    text: &str,
    known: impl Iterator<Item = S>,
) -> Refusal {
    let fix = match closest_match(text, known) {
        Some(near) => format!("did you mean {}?", near.as_ref()),
        None if what == "token" => "`windrose token list` lists them".into(),
        None => "`windrose status` lists them".into(),
    };
    Refusal::NotFound(format!("there is no {what} {text:?}; {fix}"))
}

/// No panic leaves what these guard half changed.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
