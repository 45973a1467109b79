//! The handle of demand accounting, and its task.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use windrose_agents::AgentRegistry;
use windrose_publisher::{Deployment, Publisher};
use windrose_replication::Replication;
use windrose_supervisor::{Heartbeat, blocking};

use crate::Colouring;
use crate::accounts::Accounts;

const ROUND_INTERVAL: Duration = Duration::from_millis(50);
/// Working out and publishing the load takes at most one part in this many of the time.
const TIME_SHARE: u32 = 10;

/// Keeps the demand accounts of all services.
pub struct Accounting {
    publisher: Arc<Publisher>,
    agents: Arc<AgentRegistry>,
    replication: Arc<dyn Replication>,
    colouring: Arc<Colouring>,
    groups: AtomicUsize,
}

impl Accounting {
    pub fn new(
        publisher: &Arc<Publisher>,
        agents: &Arc<AgentRegistry>,
        replication: &Arc<dyn Replication>,
        colouring: &Arc<Colouring>,
    ) -> Arc<Self> {
        Arc::new(Self {
            publisher: Arc::clone(publisher),
            agents: Arc::clone(agents),
            replication: Arc::clone(replication),
            colouring: Arc::clone(colouring),
            groups: AtomicUsize::new(0),
        })
    }

    pub fn colouring(&self) -> &Arc<Colouring> {
        &self.colouring
    }

    /// Returns how many client groups the accounts hold.
    pub fn groups(&self) -> usize {
        self.groups.load(Relaxed)
    }

    /// Collects answers and access logs, and publishes what follows from them.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut accounts = Accounts::default();
        let mut next_settlement = Instant::now();
        loop {
            heartbeat.sleep(ROUND_INTERVAL).await;
            let Ok(deployment) = self.publisher.deployment() else { continue };
            let started = Instant::now();
            let settles = started >= next_settlement;

            let accounting = Arc::clone(&self);
            accounts = blocking(move || {
                accounting.run_round(&mut accounts, &deployment, settles);
                accounts
            })
            .await;
            if settles {
                next_settlement = started + TIME_SHARE * started.elapsed();
            }
        }
    }

    fn run_round(&self, accounts: &mut Accounts, deployment: &Arc<Deployment>, settles: bool) {
        let Some(demands) = &deployment.snapshot.client_db.demands else { return };
        let now = self.publisher.shared().now_ms();
        let mut leases = self.colouring.leases();

        let is_new_deployment = accounts.follow(deployment, demands);
        let is_leader = self.replication.is_leader();
        if let Some(leases) = &mut leases
            && (is_new_deployment || leases.is_leader != is_leader)
        {
            leases.follow(deployment, is_leader, now);
        }

        let mut round = accounts.begin_round(deployment, demands, leases.as_deref_mut(), now);
        for answer in std::iter::from_fn(|| demands.answers.pop()).take(demands.answers.capacity())
        {
            if let Some(shared) = round.add_own_answer(answer) {
                self.replication.share_answer(shared);
            }
        }
        for answer in self.replication.take_answers() {
            round.add_replicated_answer(answer);
        }
        for traffic in self.agents.take_traffic() {
            self.replication.share_traffic(&traffic);
            round.add_traffic(&traffic);
        }
        for traffic in self.replication.take_traffic() {
            round.add_traffic(&traffic);
        }
        self.groups.store(round.groups, Relaxed);

        if settles {
            if let Some(mut leases) = leases {
                leases.advance(deployment, &self.publisher, now);
            }
            accounts.settle(deployment, demands, now);
        }
    }
}
