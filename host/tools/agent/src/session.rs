//! The agent's session with one name server: it runs the server's commands, and reports results.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};
use windrose_link::{
    AgentCommand, AgentReport, CheckAssignment, CheckReport, HEARTBEAT_INTERVAL,
    MAX_REPORT_ENTRIES, Receiver, Sender,
};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_probe::LatencyProbeResult;
use windrose_reflect::{ReflectorConfig, ReflectorState};

use crate::agent::Agent;
use crate::checks::{Check, CheckUpdate};

/// A report is sent as soon as it has this many results.
const BATCH_SIZE: usize = MAX_REPORT_ENTRIES;
/// An ordinary result waits at most this long for others to join it.
const BATCH_DELAY: Duration = Duration::from_millis(200);
/// A change of state waits only this long.
const URGENT_DELAY: Duration = Duration::from_millis(2);
/// The queue of reflection samples is polled this often.
const SAMPLE_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A new link has this long to request the previous link's checks before they stop.
const RECONNECT_GRACE: Duration = Duration::from_secs(3);
/// Further page fetch requests are ignored.
const MAX_PAGE_FETCHES: usize = 8;

/// The state for one name server, which outlives each link to it.
pub(crate) struct Session {
    agent: Arc<Agent>,
    server: Arc<str>,
    /// The running checks, by the name server's id.
    checks: HashMap<u64, Arc<Check>>,
    /// Pairs of a check's local id and one of the name server's ids for it.
    check_ids: BTreeSet<(u64, u64)>,
    /// The previous link's checks, by local id. They keep running, so that they keep their state.
    previous_checks: HashMap<u64, Arc<Check>>,
    /// This is `None` until the name server asks for reflection.
    reflection: Option<Arc<ReflectorState>>,
    /// The running page fetches. Each returns its request's id with the results.
    page_fetches: JoinSet<(u64, Vec<FetchResult>)>,
    /// The identity of the reflection settings in effect, or the reason that there are none.
    reflection_status: watch::Sender<Result<u64, String>>,
}

/// The results that have not been reported yet.
struct Batch {
    /// The name server's ids of the checks that have new results.
    check_ids: BTreeSet<u64>,
    latencies: Vec<LatencyProbeResult>,
    due: Instant,
}

impl Batch {
    /// Makes the batch due within `delay`, or at once if it is full.
    fn send_within(&mut self, delay: Duration) {
        let is_full = self.check_ids.len() + self.latencies.len() >= BATCH_SIZE;
        let delay = if is_full { Duration::ZERO } else { delay };
        self.due = self.due.min(Instant::now() + delay);
    }
}

impl Session {
    pub(crate) fn new(agent: Arc<Agent>, server: Arc<str>) -> Self {
        Self {
            agent,
            server,
            checks: HashMap::new(),
            check_ids: BTreeSet::new(),
            previous_checks: HashMap::new(),
            reflection: None,
            page_fetches: JoinSet::new(),
            reflection_status: watch::Sender::new(Err(String::new())),
        }
    }

    /// Serves a link until it fails, and returns the error.
    pub(crate) async fn run(&mut self, sender: Sender, receiver: Receiver) -> io::Error {
        self.reset();

        // Reading has its own loop, so that other events do not restart its timeout.
        let (queue, commands) = mpsc::channel(BATCH_SIZE);
        let server = Arc::clone(&self.server);
        let Err(error) = tokio::select! {
            result = read_commands(receiver, queue, &server) => result,
            result = self.handle_events(commands, sender) => result,
        };
        error
    }

    /// Prepares for a new link.
    fn reset(&mut self) {
        self.previous_checks.extend(self.checks.drain().map(|(_, check)| (check.local_id, check)));
        self.check_ids.clear();
        self.page_fetches = JoinSet::new();

        // A name server that has restarted has a new reflection key.
        self.reflection_status.send_if_modified(|status| {
            let was_active = status.is_ok();
            if was_active {
                *status = Err(String::new());
            }
            was_active
        });
    }

    async fn handle_events(
        &mut self,
        mut commands: mpsc::Receiver<AgentCommand>,
        mut sender: Sender,
    ) -> io::Result<Infallible> {
        let mut check_updates = self.agent.checks.subscribe();
        let mut traffic_reports = self.agent.traffic.subscribe();
        let mut reflection_status = self.reflection_status.subscribe();
        let (latency_sender, mut latencies) = mpsc::channel(BATCH_SIZE);
        let mut sample_poll = interval(SAMPLE_POLL_INTERVAL);
        sample_poll.set_missed_tick_behavior(MissedTickBehavior::Skip);

        let started = Instant::now();
        let mut batch = Batch { check_ids: BTreeSet::new(), latencies: Vec::new(), due: started };
        loop {
            tokio::select! {
                Some(command) = commands.recv() => {
                    self.handle_command(command, &mut batch, &latency_sender);
                }
                Some(latency) = latencies.recv(), if batch.latencies.len() < BATCH_SIZE => {
                    batch.latencies.push(latency);
                    batch.send_within(BATCH_DELAY);
                }
                received = traffic_reports.recv() => {
                    if let Ok(received) = received {
                        let traffic = vec![(*received).clone()];
                        sender.send(&AgentReport { traffic, ..AgentReport::default() }).await?;
                    }
                }
                Some(joined) = self.page_fetches.join_next() => {
                    sender.send(&AgentReport { fetched: joined.ok(), ..AgentReport::default() }).await?;
                }
                _ = reflection_status.changed() => batch.send_within(URGENT_DELAY),
                _ = sample_poll.tick(), if self.reflection.is_some() => {
                    if self.reflection.as_ref().is_some_and(|state| !state.samples.is_empty()) {
                        batch.send_within(Duration::ZERO);
                    }
                }
                update = check_updates.recv() => self.handle_check_update(update, &mut batch),
                () = sleep_until(batch.due) => {
                    sender.send(&self.take_report(&mut batch)).await?;
                    if started.elapsed() > RECONNECT_GRACE {
                        self.previous_checks.clear();
                    }
                }
            }
        }
    }

    fn handle_check_update(&self, update: Result<CheckUpdate, RecvError>, batch: &mut Batch) {
        match update {
            Ok(CheckUpdate { local_id, is_urgent }) => {
                let pairs = self.check_ids.range((local_id, 0)..=(local_id, u64::MAX));
                batch.check_ids.extend(pairs.map(|&(_, id)| id));
                batch.send_within(if is_urgent { URGENT_DELAY } else { BATCH_DELAY });
            }
            Err(RecvError::Lagged(_) | RecvError::Closed) => {
                batch.check_ids.extend(self.checks.keys());
                batch.send_within(URGENT_DELAY);
            }
        }
    }

    fn handle_command(
        &mut self,
        command: AgentCommand,
        batch: &mut Batch,
        latencies: &mpsc::Sender<LatencyProbeResult>,
    ) {
        match command {
            AgentCommand::StartCheck(assignment) => self.start_check(*assignment, batch),
            AgentCommand::StopCheck(id) => {
                if let Some(check) = self.checks.remove(&id) {
                    self.check_ids.remove(&(check.local_id, id));
                }
            }
            AgentCommand::ProbeLatency(request) => {
                let agent = Arc::clone(&self.agent);
                let latencies = latencies.clone();
                tokio::spawn(async move {
                    if let Some(latency) = agent.latency_prober.probe(request).await {
                        drop(latencies.try_send(latency));
                    }
                });
            }
            AgentCommand::Reflect { settings, clock_ms } => {
                self.configure_reflection(settings, clock_ms);
            }
            AgentCommand::Fetch { id, request } => self.start_page_fetch(id, request),
            AgentCommand::Heartbeat => {}
        }
    }

    fn start_check(&mut self, assignment: CheckAssignment, batch: &mut Batch) {
        let id = assignment.id;
        let endpoint = assignment.address.clone();

        match self.agent.checks.start(assignment) {
            Ok(check) => {
                self.check_ids.insert((check.local_id, id));
                self.checks.insert(id, check);
                batch.check_ids.insert(id);
                batch.send_within(URGENT_DELAY);
            }
            Err(error) => {
                tracing::warn!(server = %self.server, %endpoint, %error, "cannot start a check");
            }
        }
    }

    fn start_page_fetch(&mut self, id: u64, mut page_request: PageFetchRequest) {
        if self.page_fetches.len() >= MAX_PAGE_FETCHES {
            return;
        }

        // A name server that listens on a wildcard address is queried at its link's address.
        if let Some(name_server) = &mut page_request.name_server
            && name_server.ip().is_unspecified()
            && let Ok(link_address) = self.server.parse::<SocketAddr>()
        {
            name_server.set_ip(link_address.ip());
        }
        self.page_fetches.spawn(async move { (id, page_request.run().await) });
    }

    fn configure_reflection(&mut self, settings: ReflectorConfig, clock_ms: u64) {
        let agent = Arc::clone(&self.agent);
        let server = Arc::clone(&self.server);
        let state = Arc::clone(self.reflection.get_or_insert_default());
        let status = self.reflection_status.clone();

        tokio::task::spawn_blocking(move || {
            let configured = agent.reflector.configure(server, &settings, clock_ms, state);
            let current = configured.map(|()| settings.identity());
            let previous = status.send_replace(current.clone());
            if current != previous
                && let Err(error) = current
            {
                tracing::warn!(%error, "cannot answer reflected queries");
            }
        });
    }

    /// Moves as much of the batch as fits into a report, and schedules the next report.
    fn take_report(&self, batch: &mut Batch) -> AgentReport {
        let check_ids = std::iter::from_fn(|| batch.check_ids.pop_first()).take(BATCH_SIZE);
        let observations = check_ids.filter_map(|id| self.check_report(id)).collect();
        let next_sample = || self.reflection.as_ref()?.samples.pop();
        let samples = std::iter::from_fn(next_sample).take(BATCH_SIZE).collect();

        let delay = if batch.check_ids.is_empty() { HEARTBEAT_INTERVAL } else { Duration::ZERO };
        batch.due = Instant::now() + delay;

        AgentReport {
            observations,
            latencies: std::mem::take(&mut batch.latencies),
            traffic: Vec::new(),
            reflecting: self.reflection_status.borrow().clone().ok(),
            samples,
            fetched: None,
        }
    }

    fn check_report(&self, id: u64) -> Option<CheckReport> {
        let (health, age) = self.checks.get(&id)?.probe.health()?;
        Some(CheckReport { id, health, age_ms: age.as_millis().try_into().unwrap_or(u32::MAX) })
    }
}

async fn read_commands(
    mut receiver: Receiver,
    queue: mpsc::Sender<AgentCommand>,
    server: &str,
) -> io::Result<Infallible> {
    loop {
        match receiver.next().await? {
            Ok(command) => drop(queue.send(command).await),
            Err(error) => {
                tracing::warn!(%server, %error, "ignored an unknown command; upgrade this agent");
            }
        }
    }
}
