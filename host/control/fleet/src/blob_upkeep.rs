//! Looks after the brokers' object store: removes what nothing needs, frees room when JetStream is
//! full, and stores again what other nodes cannot fetch.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::timeout;
use windrose_nats::StoredBlob;
use windrose_supervisor::Heartbeat;

use crate::fleet::Fleet;
use crate::wire::{file_blob, manifests, module_blob};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// What two sweeps in a row find unused is removed. No push or rollout takes this long.
const SWEEP_INTERVAL: Duration = Duration::from_secs(900);
/// Each step of freeing room waits for this many refused heartbeats. An upload that overfills
/// JetStream is removed by its own node sooner than that.
const POLLS_PER_STEP: u32 = 4;
/// JetStream counts as having room again after this long without a refusal.
const RECOVERY_TIME: Duration = Duration::from_secs(20);
/// A node that is behind is helped after this long by the first other node, twice as long by the
/// second, and so on. The wait then doubles up to the maximum.
const FIRST_REPAIR_DELAY: Duration = Duration::from_secs(2);
const MAX_REPAIR_DELAY: Duration = Duration::from_secs(300);

/// The tasks that look after the object store.
pub(crate) struct BlobUpkeep {
    pub fleet: Arc<Fleet>,
}

/// Which blobs are to stay.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Retention {
    /// Those of the versions in force, and those that a rollback could need.
    AllVersions,
    InForce,
    /// None. The nodes have their own copies, and store them again for a node that needs them.
    Nothing,
}

impl Retention {
    /// Returns the step that is due when JetStream has been seen full this often.
    fn when_full(polls: u32) -> Option<Self> {
        let steps = [Self::AllVersions, Self::InForce, Self::Nothing];
        let step = (polls / POLLS_PER_STEP).checked_sub(1)? as usize;
        steps.get(step).copied().filter(|_| polls.is_multiple_of(POLLS_PER_STEP))
    }
}

impl BlobUpkeep {
    /// Removes what interrupted and refused changes have left, on the brokers and on this node.
    pub async fn sweep(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut unused_before = HashSet::new();
        loop {
            heartbeat.sleep(SWEEP_INTERVAL).await;
            heartbeat.wait(self.fleet.remove_unused_copies()).await;

            let unused = heartbeat.wait(self.unneeded(Retention::AllVersions)).await;
            let (old, new): (Vec<_>, Vec<_>) =
                unused.into_iter().flatten().partition(|blob| unused_before.contains(blob));
            let _ = heartbeat.wait(self.fleet.broker.remove_listed_blobs(&old)).await;
            unused_before = new.into_iter().collect();
        }
    }

    /// Gives up more and more blobs while JetStream is too full for heartbeats.
    pub async fn free_room(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut polls = 0;
        let mut last_full = Instant::now();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            if !self.fleet.broker.is_full() {
                continue;
            }
            let has_recovered = last_full.elapsed() > RECOVERY_TIME;
            polls = if has_recovered { 1 } else { polls + 1 };

            if let Some(retention) = Retention::when_full(polls)
                && let Err(error) = heartbeat.wait(self.remove_unneeded(retention)).await
            {
                tracing::debug!(error = format!("{error:#}"), "cannot free room in JetStream");
                // The step is due again at the next poll.
                polls -= 1;
            }
            last_full = Instant::now();
        }
    }

    /// Stores the files and modules in force while another node fails to adopt something, because
    /// the brokers' copy may be missing or damaged. After the brokers have lost their data, it
    /// stores the earlier versions too.
    pub async fn repair(self: Arc<Self>, heartbeat: Heartbeat) {
        let fleet = &self.fleet;
        let mut waiting_since = Instant::now();
        let mut attempts = 0;
        loop {
            heartbeat.beat();
            if timeout(POLL_INTERVAL, fleet.earlier_versions_lost.notified()).await.is_ok() {
                heartbeat.wait(self.upload_earlier_versions()).await;
            }

            let rank = fleet.peers.roster().rank_among_helpers();
            let Some(rank) = rank.filter(|_| fleet.peers.cut_off().is_none()) else {
                (waiting_since, attempts) = (Instant::now(), 0);
                continue;
            };
            let delay = FIRST_REPAIR_DELAY * (rank + 1) * (1 << attempts.min(8));
            if waiting_since.elapsed() >= delay.min(MAX_REPAIR_DELAY) {
                heartbeat.wait(self.upload_in_force()).await;
                (waiting_since, attempts) = (Instant::now(), attempts + 1);
            }
        }
    }

    async fn upload_earlier_versions(&self) {
        let versions = manifests(&self.fleet.membership.lock().pushes.list);
        for &manifest in versions.iter().rev() {
            // This node may have only some of them.
            let _ = self.fleet.upload_files(manifest, &mut Vec::new()).await;
        }
    }

    async fn upload_in_force(&self) {
        let fleet = &self.fleet;
        let pushes = fleet.ledger.entries().pushes.value.clone();
        if let Some(version) = pushes.list.last() {
            let _ = fleet.upload_files(version.manifest, &mut Vec::new()).await;
        }

        let mut modules = HashSet::new();
        for stored in fleet.ledger.entries().policies.values() {
            modules.extend(stored.value.running_modules());
        }
        for digest in modules {
            let _ = fleet.broker.put_blob(&module_blob(digest), fleet.read_module(digest)).await;
        }
    }

    async fn remove_unneeded(&self, retention: Retention) -> Result<()> {
        let blobs = self.unneeded(retention).await?;
        if blobs.is_empty() {
            return Ok(());
        }

        let what = match retention {
            Retention::AllVersions => "unused files and modules",
            Retention::InForce => "the files and modules of earlier versions",
            Retention::Nothing => "all files and modules",
        };
        tracing::warn!(count = blobs.len(), "JetStream is full, so {what} are removed from it");
        self.fleet.broker.remove_listed_blobs(&blobs).await
    }

    async fn unneeded(&self, retention: Retention) -> Result<Vec<StoredBlob>> {
        let mut blobs = self.fleet.broker.list_blobs().await?;
        let needed = self.needed(retention).await?;
        blobs.retain(|blob| blob.name.as_ref().is_none_or(|name| !needed.contains(name)));
        Ok(blobs)
    }

    async fn needed(&self, retention: Retention) -> Result<HashSet<String>> {
        let fleet = &self.fleet;
        let mut names = HashSet::new();
        if retention == Retention::Nothing {
            return Ok(names);
        }
        ensure!(fleet.ledger.is_complete(), "the state stream has not been read yet");

        let keeps_all = retention == Retention::AllVersions;
        for stored in fleet.ledger.entries().policies.values() {
            let entry = &stored.value;
            let modules = if keeps_all { entry.modules() } else { entry.running_modules() };
            names.extend(modules.into_iter().map(module_blob));
        }

        let versions = manifests(&fleet.ledger.entries().pushes.value.list);
        let count = if keeps_all { versions.len() } else { 1 };
        for (age, &manifest) in versions.iter().rev().take(count).enumerate() {
            match fleet.fetch_manifest(manifest).await {
                Ok(found) => names.extend(found.files.into_values().map(file_blob)),
                // The files in force would look unused.
                Err(error) if age == 0 && keeps_all && !fleet.broker.is_full() => {
                    return Err(error);
                }
                Err(_) => {}
            }
            names.insert(file_blob(manifest));
        }
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_freed_in_steps_and_each_is_taken_once() {
        let steps = (0..100).filter_map(|polls| Some((polls, Retention::when_full(polls)?)));
        assert_eq!(
            Vec::from_iter(steps),
            [(4, Retention::AllVersions), (8, Retention::InForce), (12, Retention::Nothing)]
        );
    }
}
