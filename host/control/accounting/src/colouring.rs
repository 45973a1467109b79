//! The handle of colouring.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use parking_lot::{Mutex, MutexGuard};
use windrose_clients::ConfidenceTable;
use windrose_colour::{ClusterUpdate, Clusters};
use windrose_publisher::Publisher;
use windrose_replication::Replication;
use windrose_state::{StateDir, save_periodically};
use windrose_supervisor::Heartbeat;

use crate::cluster_file::{self, ClusterFile};
use crate::leases::Leases;

/// Owns the clusters of clients and the leases of spare addresses.
pub struct Colouring {
    pub(crate) publisher: Arc<Publisher>,
    state_dir: Arc<StateDir>,
    replication: Arc<dyn Replication>,
    epoch_ms: u64,
    /// Set once an endpoint has spare addresses.
    active: OnceLock<(Arc<ConfidenceTable>, Arc<Mutex<Leases>>)>,
    /// The clusters' count of changes when they were last saved.
    saved_changes: Mutex<u64>,
}

/// The clusters for a change that has spare addresses. They are not in use yet.
pub struct StagedColouring {
    /// How well each resolver's RTTs stand for its clients'.
    pub confidences: Arc<ConfidenceTable>,
    /// None if colouring is active already.
    leases: Option<Arc<Mutex<Leases>>>,
}

impl Colouring {
    /// `epoch_ms` is the time since 1970 at which the workers' clock stood at 0.
    pub fn new(
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        replication: &Arc<dyn Replication>,
        epoch_ms: u64,
    ) -> Arc<Self> {
        Arc::new(Self {
            publisher: Arc::clone(publisher),
            state_dir: Arc::clone(state_dir),
            replication: Arc::clone(replication),
            epoch_ms,
            active: OnceLock::new(),
            saved_changes: Mutex::default(),
        })
    }

    /// Begins to read the saved clusters, unless colouring is active already.
    pub fn stage(&self) -> Result<StagedColouring> {
        if let Some((confidences, _)) = self.active.get() {
            return Ok(StagedColouring { confidences: Arc::clone(confidences), leases: None });
        }

        let mut clusters = Clusters::new(fastrand::u64(..));
        clusters.pending_updates = self.replication.node_name().map(|_| Vec::new());
        let confidences = Arc::clone(&clusters.confidences);
        let leases = Arc::new(Mutex::new(Leases::new(clusters, self.epoch_ms)));
        ClusterFile::read(&self.state_dir, Arc::clone(&leases))?;
        Ok(StagedColouring { confidences, leases: Some(leases) })
    }

    pub fn commit(&self, StagedColouring { confidences, leases }: StagedColouring) {
        if let Some(leases) = leases {
            self.active.get_or_init(|| (confidences, leases));
        }
    }

    /// Returns whether any configuration has had spare addresses.
    pub fn is_active(&self) -> bool {
        self.active.get().is_some()
    }

    /// Takes what this server has learnt, for other nodes. It returns nothing rather than wait for
    /// the accounts.
    pub fn take_updates(&self) -> Vec<ClusterUpdate> {
        let leases = self.active.get().and_then(|(_, leases)| leases.try_lock());
        leases
            .and_then(|mut leases| leases.clusters.pending_updates.as_mut().map(std::mem::take))
            .unwrap_or_default()
    }

    /// Adds what another node has learnt at a time, in milliseconds since 1970. It blocks.
    pub fn apply_updates(&self, updates: impl IntoIterator<Item = ClusterUpdate>, unix_ms: u64) {
        if let Some(mut leases) = self.leases() {
            updates.into_iter().for_each(|update| leases.clusters.apply_update(update, unix_ms));
        }
    }

    /// Writes the clusters if they have changed. It blocks.
    pub fn save(&self) -> Result<()> {
        let mut saved_changes = self.saved_changes.lock();
        let Some(leases) = self.leases().filter(|_| self.state_dir.can_save(cluster_file::FILE))
        else {
            return Ok(());
        };
        let changes = leases.clusters.version();
        if changes == *saved_changes {
            return Ok(());
        }

        let file = ClusterFile::copy(&leases.clusters);
        drop(leases);
        file.write(&self.state_dir)?;
        *saved_changes = changes;
        Ok(())
    }

    /// Saves the clusters at intervals.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        save_periodically(self, heartbeat, Self::save).await;
    }

    pub(crate) fn leases(&self) -> Option<MutexGuard<'_, Leases>> {
        self.active.get().map(|(_, leases)| leases.lock())
    }
}
