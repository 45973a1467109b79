//! Hands the running server over to a new process, and takes over from an old one.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use futures_lite::FutureExt;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::{RwLock, RwLockReadGuard, SetOnce};
use windrose_model::PublicKey;
use windrose_probe::Health;
use windrose_process::{Estate, hand_over, tell_supervisor};

use crate::api::Done;
use crate::control::lock;
use crate::panel::{Carrier, Opinion, Panel};
use crate::{Control, Refusal};

const LOCK: &str = "lock";

pub(crate) struct Succession {
    /// Tells this server from another of the same name in a fleet. It passes to the heir.
    pub(crate) boot: u64,
    pub(crate) is_heir: bool,
    /// By label, and by endpoint and check. What is left of them goes once the server is ready.
    inherited: Mutex<HashMap<String, OwnedFd>>,
    opinions: Mutex<HashMap<(String, String), Vec<Heard>>>,
    /// Copies of the sockets to pass on.
    sockets: Mutex<Vec<(String, OwnedFd)>>,
    /// Each change through the API shares it, and an upgrade holds it alone.
    changes: Arc<RwLock<()>>,
    is_allowed: SetOnce<()>,
    ready: SetOnce<()>,
    relieved: SetOnce<()>,
    stopping: SetOnce<()>,
}

/// What the state folder does not hold. Two releases meet here, so it only ever gains fields, with defaults.
#[derive(Serialize, Deserialize)]
struct Memory {
    boot: u64,
    opinions: HashMap<(String, String), Vec<Heard>>,
}

#[derive(Serialize, Deserialize)]
struct Heard {
    agent: Option<[u8; 32]>,
    site: Option<String>,
    /// The node that has passed it on, if any.
    node: Option<String>,
    is_through_broker: bool,
    health: Health,
}

impl Succession {
    pub(crate) fn new(estate: Option<Estate>) -> Result<Self> {
        let memory = estate.as_ref().map(|it| rmp_serde::from_slice(&it.state)).transpose();
        let Memory { boot, opinions } = memory
            .context("cannot read the running server's state; restart it instead")?
            .unwrap_or_else(|| Memory { boot: fastrand::u64(..), opinions: HashMap::new() });
        Ok(Self {
            boot,
            is_heir: estate.is_some(),
            inherited: Mutex::new(estate.unwrap_or_default().files),
            opinions: Mutex::new(opinions),
            sockets: Mutex::default(),
            changes: Arc::default(),
            is_allowed: SetOnce::new(),
            ready: SetOnce::new(),
            relieved: SetOnce::new(),
            stopping: SetOnce::new(),
        })
    }

    pub(crate) fn inherit(&self, label: &str) -> Option<OwnedFd> {
        lock(&self.inherited).remove(label)
    }

    pub(crate) fn inherit_lock(&self) -> Option<std::fs::File> {
        self.inherit(LOCK).map(Into::into)
    }

    /// They count as new, which gives agents the time to link to this process.
    pub(crate) fn inherit_opinions(&self, endpoint: String, check: &str) -> Vec<Opinion> {
        let all = lock(&self.opinions);
        let opinion = |it: &Heard| {
            let carrier = match &it.node {
                Some(node) => Carrier::Node(node.as_str().into()),
                None if it.is_through_broker => Carrier::Broker,
                None => Carrier::Direct,
            };
            let site = it.site.as_deref().map(Into::into);
            Opinion {
                agent: it.agent.map(PublicKey),
                ..Opinion::new(carrier, site, it.health.clone())
            }
        };
        all.get(&(endpoint, check.into())).into_iter().flatten().map(opinion).collect()
    }

    pub(crate) async fn listen(
        &self,
        purpose: &str,
        address: SocketAddr,
    ) -> io::Result<TcpListener> {
        let label = format!("{purpose} {address}");
        let listener = match self.inherit(&label) {
            Some(inherited) => TcpListener::from_std(inherited.into())?,
            None => TcpListener::bind(address).await?,
        };
        lock(&self.sockets).push((label, listener.as_fd().try_clone_to_owned()?));
        Ok(listener)
    }

    pub(crate) fn note_ready(&self) {
        *lock(&self.inherited) = HashMap::new();
        *lock(&self.opinions) = HashMap::new();
        let _ = self.ready.set(());
    }

    /// Whether the state folder is this process's to tidy. Call it when the server goes away.
    pub(crate) fn step_down(&self) -> bool {
        let _ = self.stopping.set(());
        lock(&self.sockets).clear();
        !self.relieved.initialized() && (!self.is_heir || self.ready.initialized())
    }

    pub(crate) fn is_relieved(&self) -> bool {
        self.relieved.initialized()
    }

    /// Hold it while making a change.
    pub(crate) fn admit_change(&self) -> Result<RwLockReadGuard<'_, ()>, Refusal> {
        self.changes.try_read().map_err(|_| Refusal::Upgrading)
    }
}

impl Control {
    /// For a process that does nothing but serve. `sockets` are the cores'.
    pub fn allow_upgrades(&self, sockets: Vec<(String, OwnedFd)>) {
        lock(&self.succession.sockets).extend(sockets);
        let _ = self.succession.is_allowed.set(());
    }

    /// Returns once another process has taken over.
    pub async fn relieved(&self) {
        self.succession.relieved.wait().await;
    }

    /// Of two processes that share a listener, one takes its connections: the old until the new is ready.
    pub(crate) async fn while_in_charge(self: Arc<Self>, accepting: impl Future<Output = ()>) {
        if self.succession.is_heir {
            self.succession.ready.wait().await;
        }
        self.relieved().or(accepting).await;
    }

    pub(crate) async fn upgrade(self: &Arc<Self>) -> Result<Done, Refusal> {
        let succession = &self.succession;
        if !succession.is_allowed.initialized() {
            return Err(Refusal::Invalid("only a running `windrose serve` can be upgraded".into()));
        }
        // The new process reads the state folder, so nothing there may change from here on.
        let changes = async { Some(Arc::clone(&succession.changes).write_owned().await) };
        let changes = changes
            .or(async {
                self.relieved().await;
                None
            })
            .await
            .ok_or(Refusal::Upgrading)?;
        let turns = (self.slow_change.lock().await, self.draining.lock().await);
        self.save_lessons().await;
        self.save_tables().await;
        let saving = self.saved.lock().await;

        let estate = self.estate().await?;
        tracing::info!("starting a new process to take over");
        let (id, release) = self
            .blocking(|it| hand_over(estate, || it.succession.stopping.initialized()))
            .await?
            .map_err(|cause| {
                let message =
                    format!("the new process has failed, and the old one goes on: {cause:#}");
                tracing::error!("{message}");
                Refusal::Invalid(message)
            })?;
        if let Err(error) = tell_supervisor(&format!("MAINPID={id}")) {
            tracing::error!("cannot tell the service manager of the new process: {error}");
        }
        std::mem::forget((changes, turns, saving));
        let _ = succession.relieved.set(());
        let message = format!("release {release} has taken over, as process {id}");
        tracing::info!("{message}");
        Ok(Done::new(message))
    }

    async fn estate(&self) -> Result<Estate> {
        let heard = |it: Opinion| Heard {
            agent: it.agent.map(|key| key.0),
            site: it.site.as_deref().map(Into::into),
            node: if let Carrier::Node(node) = &it.carrier { Some(node.to_string()) } else { None },
            is_through_broker: it.carrier == Carrier::Broker,
            health: it.health,
        };
        let of_panel = |panel: &Panel| {
            let opinions = panel
                .opinions()
                .into_iter()
                .filter(|it| !it.is_stale && it.carrier != Carrier::StandIn);
            (
                (panel.brief.target.address.to_string(), panel.name.clone()),
                opinions.map(heard).collect(),
            )
        };
        let opinions = self.current().await?.deployment.probes.panels().map(of_panel).collect();
        let state = rmp_serde::to_vec_named(&Memory { boot: self.succession.boot, opinions })?;

        let mut files = HashMap::from_iter(lock(&self.forward_ports).labelled()?);
        files.insert(LOCK.into(), self.store.lock.try_clone()?.into());
        for (label, socket) in lock(&self.succession.sockets).iter() {
            files.insert(label.clone(), socket.try_clone()?);
        }
        Ok(Estate { files, state })
    }
}
