//! Keeps this node's files and policies in step with the ledger.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::timeout;
use windrose_rollouts::RolloutManager;
use windrose_state::Rollouts;
use windrose_supervisor::Heartbeat;

use crate::fleet::Fleet;
use crate::policy_sync::PolicySync;
use crate::push_sync::PushSync;

/// What has changed on this node is offered to the fleet this often.
const STEP_INTERVAL: Duration = Duration::from_millis(500);

/// The task that adopts the fleet's changes, and offers this node's.
pub(crate) struct Follower {
    pub fleet: Arc<Fleet>,
    pub rollouts: Arc<RolloutManager>,
    pub pushes: Arc<PushSync>,
    pub policies: Arc<PolicySync>,
}

/// The ledger's revision and this node's rollouts, when there was last nothing left to do.
type Checkpoint = (u64, Weak<Rollouts>);

impl Follower {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let ledger = &self.fleet.ledger;
        let mut caught_up = ledger.caught_up.subscribe();
        let mut checkpoint = None;
        loop {
            heartbeat.beat();
            let last_read = *caught_up.borrow_and_update();
            if let Some(sequence) = last_read {
                checkpoint = heartbeat.wait(self.step(checkpoint)).await;
                ledger.mark_applied(sequence);
            } else {
                // An operator may have repaired the files while the broker is away.
                heartbeat.wait(self.pushes.leave_fallback()).await;
            }
            let _ = timeout(STEP_INTERVAL, caught_up.changed()).await;
        }
    }

    /// Returns none if something is left to do.
    async fn step(&self, checkpoint: Option<Checkpoint>) -> Option<Checkpoint> {
        let revision = self.fleet.ledger.entries().revision;
        let rollouts = Arc::downgrade(&self.rollouts.rollouts());
        if let Some((last_revision, last_rollouts)) = &checkpoint
            && *last_revision == revision
            && last_rollouts.ptr_eq(&rollouts)
        {
            return checkpoint;
        }

        // The files come first, because a policy that was loaded after a push must not give way
        // to it.
        let has_files = self.pushes.follow().await;
        let has_policies = self.policies.follow().await;
        if !has_files || !has_policies {
            return None;
        }
        self.fleet.peers.send_heartbeat_soon();
        Some((revision, rollouts))
    }
}
