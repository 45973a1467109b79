//! The handle of the fleet.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use windrose_agents::AgentRegistry;
use windrose_answer::wrapper::ProxyKey;
use windrose_api::ControlError;
use windrose_config::Config;
use windrose_model as model;
use windrose_nats::{Broker, Delivery, PublishError, StreamKind};
use windrose_policy::Digest;
use windrose_publisher::Publisher;
use windrose_rollouts::ModuleCache;
use windrose_state::StateDir;
use windrose_state::clock::unix_ms;
use windrose_supervisor::blocking;

use crate::blob_store::BlobStore;
use crate::known_nodes::KnownNodes;
use crate::ledger::Ledger;
use crate::membership::Membership;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::soak::SoakRunner;

/// An operator's change waits this long for a node that has only just been connected.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(4);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// What a [`Fleet`] is built from.
pub struct FleetParts<'a> {
    pub settings: model::Fleet,
    /// The configuration that the server starts with.
    pub config: &'a Config,
    /// The server's own configuration file.
    pub config_path: &'a Path,
    /// The state directory's admin token.
    pub token: &'a str,
    /// Tells this server from another of the same name. It is kept through an upgrade.
    pub boot_id: u64,
    /// Whether another process is serving, and waits for this one to take over.
    pub is_upgrade: bool,
    pub started_unix_ms: u64,
    pub state_dir: &'a Arc<StateDir>,
    pub publisher: &'a Arc<Publisher>,
    pub agents: &'a Arc<AgentRegistry>,
    pub modules: &'a Arc<ModuleCache>,
}

/// This node's connection to its fleet, and what it knows of the fleet's state.
pub struct Fleet {
    pub(crate) broker: Broker,
    /// The settings as they were at the start.
    pub(crate) settings: model::Fleet,
    /// The server's site and first public address, as they were at the start.
    pub(crate) site: Option<String>,
    pub(crate) public_address: Option<SocketAddr>,
    pub(crate) config_path: PathBuf,
    pub(crate) started_unix_ms: u64,
    /// The key with which other nodes authenticate the queries that they proxy to this one.
    pub(crate) proxy_key: ProxyKey,
    pub(crate) peers: Peers,
    pub(crate) ledger: Ledger,
    pub(crate) membership: Mutex<Membership>,
    pub(crate) blobs: BlobStore,
    /// Notified when the brokers may lack the files that a rollback would need.
    pub(crate) earlier_versions_lost: Notify,
    /// What this node's heartbeats say about DNSSEC keys.
    pub(crate) new_keys: Mutex<BTreeSet<u64>>,
    /// Lets this node end its own part of a rollout without the broker.
    pub(crate) soaks: OnceLock<Weak<SoakRunner>>,
    pub(crate) queues: Queues,
    pub(crate) state_dir: Arc<StateDir>,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) agents: Arc<AgentRegistry>,
    pub(crate) modules: Arc<ModuleCache>,
}

impl Fleet {
    /// Reads the stored membership, and starts connecting to the broker without waiting for it.
    pub async fn connect(parts: FleetParts<'_>) -> Result<Arc<Self>> {
        let membership = Membership::read(parts.state_dir, parts.config)?;
        ensure!(
            !parts.is_upgrade || membership.fallback.is_none(),
            "the stored copy of the pushed files cannot be used; push again, and then upgrade"
        );

        let broker = Broker::connect(&parts.settings.broker, parts.settings.replicas).await?;
        let broker = broker.with_storage(parts.settings.storage);
        let peers = Peers::new(&broker, parts.boot_id);
        let known_nodes: KnownNodes = parts.state_dir.read().unwrap_or_default();
        known_nodes.add_to(&mut peers.roster(), unix_ms());

        let server = &parts.config.model.settings.server;
        Ok(Arc::new(Self {
            peers,
            broker,
            settings: parts.settings,
            site: server.site.clone(),
            public_address: server.public.first().copied(),
            config_path: parts.config_path.into(),
            started_unix_ms: parts.started_unix_ms,
            proxy_key: proxy_key(parts.token),
            ledger: Ledger::default(),
            blobs: BlobStore::open(parts.state_dir.path()),
            membership: Mutex::new(membership),
            earlier_versions_lost: Notify::new(),
            new_keys: Mutex::default(),
            soaks: OnceLock::new(),
            queues: Queues::default(),
            state_dir: Arc::clone(parts.state_dir),
            publisher: Arc::clone(parts.publisher),
            agents: Arc::clone(parts.agents),
            modules: Arc::clone(parts.modules),
        }))
    }

    /// Returns this node's name.
    pub(crate) fn node(&self) -> &str {
        &self.broker.node
    }

    /// Returns a message's sender and content, unless this node has sent it.
    pub(crate) fn read_from_peer<T: DeserializeOwned>(
        &self,
        delivery: &Delivery,
    ) -> Option<(String, T)> {
        delivery.decode::<T>().filter(|(sender, _)| sender != self.node())
    }

    /// Publishes on `recent.KIND.NODE`. What cannot be sent at once is dropped.
    pub(crate) async fn broadcast(&self, kind: &str, content: &impl Serialize) {
        let topic = format!("{kind}.{}", self.node());
        let _ = self.broker.publish(StreamKind::Recent, &topic, content).await;
    }

    /// Replaces a topic's message in the state stream if that has the sequence number `expected`,
    /// and returns the new message's.
    pub(crate) async fn compare_and_swap(
        &self,
        topic: &str,
        expected: u64,
        content: &impl Serialize,
    ) -> Result<u64, PublishError> {
        let stored =
            self.broker.publish_confirmed(StreamKind::State, topic, content, Some(expected)).await;
        if matches!(stored, Err(PublishError::Conflict)) {
            self.ledger.reread.notify_one();
        }
        stored
    }

    /// Waits until this node may make an operator's change. It must have caught up with a state
    /// stream that can be trusted to have the fleet's latest changes.
    pub(crate) async fn until_current(&self) -> Result<(), ControlError> {
        self.until_caught_up().await?;

        let in_stream = self.ledger.entries().nodes.clone();
        let awaited = self.peers.roster().awaited_after_data_loss(&in_stream);
        if awaited.is_empty() {
            return Ok(());
        }
        Err(ControlError::CutOff(format!(
            "nothing has changed, because JetStream has lost its data and nodes that may have later \
             changes have not been heard since: {}; wait for them, or run `windrose fleet forget \
             NODE` for those that are gone",
            awaited.join(", ")
        )))
    }

    /// Waits until this node knows the live nodes and has followed the whole state stream.
    pub(crate) async fn until_caught_up(&self) -> Result<(), ControlError> {
        let is_in_touch =
            || self.peers.cut_off().is_none() && self.peers.roster().knows_live_nodes();
        let current = async {
            while !is_in_touch() {
                sleep(POLL_INTERVAL).await;
            }
            let sequence = self.ledger.until_complete().await;
            self.ledger.until_applied(sequence).await;
        };
        timeout(CATCH_UP_TIMEOUT, current).await.map_err(|_| {
            let cause = self.peers.cut_off().unwrap_or("this node is still catching up".into());
            unsent_error(cause)
        })
    }

    /// Writes the membership. The caller holds the change lock. If this fails it is tried again
    /// later, and a restart meanwhile adopts the same changes again.
    pub(crate) async fn save_membership(&self) {
        let mut membership = self.membership.lock().clone();
        // A restart would take other rollouts on disk for a change, and offer them to the fleet.
        // Without any adopted entries, it adopts the fleet's instead.
        if membership.has_unsaved_rollouts || membership.fallback.is_some() {
            membership.policies.clear();
        }

        let state_dir = Arc::clone(&self.state_dir);
        let written = blocking(move || membership.write(&state_dir)).await;
        let had_failed =
            std::mem::replace(&mut self.membership.lock().is_unsaved, written.is_err());
        if let Err(error) = written
            && !had_failed
        {
            tracing::error!(error = format!("{error:#}"), "cannot save the fleet's state");
        }
    }
}

/// Tells an operator what has become of a change that the state stream has not confirmed.
pub(crate) fn control_error(failure: PublishError) -> ControlError {
    match failure {
        PublishError::Conflict => ControlError::Invalid(format!(
            "{failure}, so this one was not made; look at `windrose status`, and try again"
        )),
        PublishError::Unsent(_) | PublishError::Full(_) => unsent_error(failure),
        PublishError::Unconfirmed(_) => ControlError::CutOff(format!(
            "the change may or may not have reached the fleet: {failure}; `windrose status` will \
             tell"
        )),
    }
}

/// Tells an operator that a change has not left this node.
pub(crate) fn unsent_error(cause: impl std::fmt::Display) -> ControlError {
    ControlError::CutOff(format!(
        "the change cannot reach the fleet, so nothing has changed: {cause}"
    ))
}

/// Derives the key from the token, so that it outlasts a restart while the broker is away.
fn proxy_key(token: &str) -> ProxyKey {
    let half =
        |index: u8| u128::from(Digest::of(format!("proxy {index} {token}").as_bytes()).prefix());
    (half(0) << 64 | half(1)).to_be_bytes()
}
