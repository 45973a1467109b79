//! Starts the fleet's tasks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_lite::future::or;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use windrose_accounting::Colouring;
use windrose_agents::{AgentListener, PageFetcher};
use windrose_changes::ChangeEngine;
use windrose_drains::DrainManager;
use windrose_events::EventLog;
use windrose_health::HealthMonitor;
use windrose_recorder::Recorder;
use windrose_rollouts::RolloutManager;
use windrose_state::{ChangeGuard, ChangeLock};
use windrose_supervisor::{Lifecycle, Supervisor};
use windrose_zones::{AcmeChallenges, KeyStore};

use crate::blob_upkeep::BlobUpkeep;
use crate::checks::CheckSync;
use crate::clients::ClientSync;
use crate::colours::ColourSync;
use crate::demand::DemandSync;
use crate::drains::DrainSync;
use crate::fleet::Fleet;
use crate::follower::Follower;
use crate::heartbeats::HeartbeatSender;
use crate::history::HistorySync;
use crate::keys::KeySync;
use crate::owners::OwnerSelector;
use crate::policy_sync::PolicySync;
use crate::push_sync::PushSync;
use crate::receiver::Receiver;
use crate::reminders::Reminders;
use crate::requests::RequestServer;
use crate::soak::SoakRunner;

/// A starting node waits this long for a connection. Its queries wait in the sockets meanwhile.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(300);
/// It waits this long for the state stream, and again for the keys.
const STATE_TIMEOUT: Duration = Duration::from_millis(1500);
/// It serves after this long even if it has yet to adopt what it has missed.
const ADOPTION_TIMEOUT: Duration = Duration::from_secs(2);

/// The subsystems that the fleet's tasks call.
pub struct FleetHandles {
    pub lifecycle: Arc<Lifecycle>,
    pub change_lock: ChangeLock,
    pub events: Arc<EventLog>,
    pub health: Arc<HealthMonitor>,
    pub agent_listener: Arc<AgentListener>,
    pub page_fetcher: PageFetcher,
    pub drains: Arc<DrainManager>,
    pub rollouts: Arc<RolloutManager>,
    pub keys: Arc<KeyStore>,
    pub challenges: Arc<AcmeChallenges>,
    pub colouring: Arc<Colouring>,
    pub recorder: Arc<Recorder>,
    pub changes: Arc<ChangeEngine>,
}

/// A node that has joined its fleet, with the tasks that wait for its first configuration.
pub struct FleetSync {
    fleet: Arc<Fleet>,
    clients: Arc<ClientSync>,
    colours: Arc<ColourSync>,
    demand: Arc<DemandSync>,
    drains: Arc<DrainSync>,
    follower: Arc<Follower>,
    history: Arc<HistorySync>,
    keys: Arc<KeySync>,
    reminders: Arc<Reminders>,
}

impl FleetSync {
    /// Starts receiving, and sending heartbeats and check results. Call it before the first
    /// configuration is put in force.
    pub async fn start(
        fleet: &Arc<Fleet>,
        handles: FleetHandles,
        supervisor: &Supervisor,
    ) -> Result<Self> {
        let checks = Arc::new(CheckSync::new(fleet, handles.health));
        let soaks = Arc::new(SoakRunner::new(fleet, &handles.change_lock, &handles.rollouts));
        fleet.soaks.get_or_init(|| Arc::downgrade(&soaks));
        let policies = Arc::new(PolicySync {
            fleet: Arc::clone(fleet),
            change_lock: handles.change_lock.clone(),
            rollouts: Arc::clone(&handles.rollouts),
            soaks: Arc::clone(&soaks),
        });
        let pushes = Arc::new(PushSync {
            fleet: Arc::clone(fleet),
            change_lock: handles.change_lock,
            changes: handles.changes,
            events: handles.events,
            policies: Arc::clone(&policies),
        });
        let requests = Arc::new(RequestServer {
            fleet: Arc::clone(fleet),
            lifecycle: handles.lifecycle,
            page_fetcher: handles.page_fetcher,
            challenges: handles.challenges,
            pushes: Arc::clone(&pushes),
            soaks,
        });
        let follower =
            Follower { fleet: Arc::clone(fleet), rollouts: handles.rollouts, pushes, policies };

        let sync = Self {
            fleet: Arc::clone(fleet),
            clients: Arc::new(ClientSync {
                fleet: Arc::clone(fleet),
                colouring: handles.colouring,
            }),
            colours: Arc::new(ColourSync::new(fleet)),
            demand: Arc::new(DemandSync { fleet: Arc::clone(fleet) }),
            drains: Arc::new(DrainSync::new(fleet, &handles.drains)),
            follower: Arc::new(follower),
            history: Arc::new(HistorySync { fleet: Arc::clone(fleet), recorder: handles.recorder }),
            keys: Arc::new(KeySync { fleet: Arc::clone(fleet), keys: handles.keys }),
            reminders: Arc::new(Reminders { fleet: Arc::clone(fleet), drains: handles.drains }),
        };
        let receiver = Arc::new(Receiver {
            fleet: Arc::clone(fleet),
            agent_listener: handles.agent_listener,
            checks: Arc::clone(&checks),
            colours: Arc::clone(&sync.colours),
            demand: Arc::clone(&sync.demand),
            drains: Arc::clone(&sync.drains),
            reminders: Arc::clone(&sync.reminders),
        });
        let heartbeats = Arc::new(HeartbeatSender { fleet: Arc::clone(fleet) });

        supervisor.spawn("fleet-receive", &receiver, Receiver::receive_recent);
        supervisor.spawn("fleet-receive-drains", &receiver, Receiver::receive_drains);
        supervisor.spawn("fleet-state", &receiver, Receiver::read_state);
        supervisor.spawn("fleet-agents", &receiver, Receiver::accept_agents);
        supervisor.spawn("fleet-requests", &requests, RequestServer::run);
        supervisor.spawn("fleet-heartbeats", &heartbeats, HeartbeatSender::run);
        supervisor.spawn("fleet-checks-send", &checks, CheckSync::send_observations);
        supervisor.spawn("fleet-checks-replay", &checks, CheckSync::replay_for_new_checks);
        supervisor.spawn("fleet-checks-expire", &checks, CheckSync::expire_observations);
        Ok(sync)
    }

    /// Starts the other tasks, and adopts what this node has missed if the broker can be reached
    /// soon. Call it once the first configuration is in force.
    pub async fn catch_up(self, supervisor: &Supervisor) {
        let fleet = &self.fleet;
        let started = Instant::now();
        let policies = &self.follower.policies;
        policies.forget_lost_entries();
        let guard = policies.change_lock.acquire().await;
        let recording = tokio::spawn(record_first_files(Arc::clone(fleet), guard));

        let owners = Arc::new(OwnerSelector { fleet: Arc::clone(fleet) });
        let upkeep = Arc::new(BlobUpkeep { fleet: Arc::clone(fleet) });
        supervisor.spawn("fleet-drains", &self.drains, DrainSync::run);
        supervisor.spawn("fleet-follow", &self.follower, Follower::run);
        supervisor.spawn("fleet-clients-send", &self.clients, ClientSync::send);
        supervisor.spawn("fleet-clients-receive", &self.clients, ClientSync::receive);
        supervisor.spawn("fleet-demand", &self.demand, DemandSync::run);
        supervisor.spawn("fleet-reminders", &self.reminders, Reminders::run);
        supervisor.spawn("fleet-colours", &self.colours, ColourSync::run);
        supervisor.spawn("fleet-owners", &owners, OwnerSelector::run);
        supervisor.spawn("fleet-history-ship", &self.history, HistorySync::ship);
        supervisor.spawn("fleet-history-collect", &self.history, HistorySync::collect);
        supervisor.spawn("fleet-save", policies, PolicySync::retry_saving);
        supervisor.spawn("fleet-nodes", fleet, Fleet::save_known_nodes);
        supervisor.spawn("fleet-blobs-sweep", &upkeep, BlobUpkeep::sweep);
        supervisor.spawn("fleet-blobs-room", &upkeep, BlobUpkeep::free_room);
        supervisor.spawn("fleet-blobs-repair", &upkeep, BlobUpkeep::repair);

        if let Some(sequence) = self.read_state(started).await {
            let _ =
                timeout_at(started + ADOPTION_TIMEOUT, fleet.ledger.until_applied(sequence)).await;
        } else {
            let cause = fleet.peers.cut_off().unwrap_or("the fleet's state is slow to come".into());
            tracing::warn!(%cause, "this node starts from what it has on disk");
        }
        let _ = timeout_at(started + CONNECT_TIMEOUT, recording).await;
        self.drains.apply_received().await;

        let _ = timeout(STATE_TIMEOUT, self.keys.step()).await;
        supervisor.spawn("fleet-keys", &self.keys, KeySync::run);
        fleet.peers.send_heartbeat_soon();
    }

    /// Returns the state stream's last sequence number, if the whole stream is read in time.
    async fn read_state(&self, started: Instant) -> Option<u64> {
        let complete = async { Some(self.fleet.ledger.until_complete().await) };
        let give_up = async {
            sleep_until(started + CONNECT_TIMEOUT).await;
            if self.fleet.broker.check_connection().is_ok() {
                sleep_until(started + STATE_TIMEOUT).await;
            }
            None
        };
        or(complete, give_up).await
    }
}

/// Records which files the node has started with. That reads its own files again, so it is done
/// beside the start. No other files can be put in force meanwhile.
async fn record_first_files(fleet: Arc<Fleet>, _guard: ChangeGuard) {
    let (is_pushed, served) = {
        let membership = fleet.membership.lock();
        let is_pushed = membership.fallback.is_some() || membership.wanted_push().is_some();
        (is_pushed, membership.push_in_force().map(|version| version.manifest))
    };
    if !is_pushed {
        return fleet.record_own_files().await;
    }

    // Either of its two files may have been missing or damaged.
    fleet.save_membership().await;
    match served {
        Some(manifest) => fleet.record_files_in_force(manifest).await,
        None => fleet.membership.lock().fingerprint = "none".into(),
    }
}
