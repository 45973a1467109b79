//! The connection to one agent.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::io::{Error, Result};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{interval_at, sleep};
use windrose_answer::SharedState;
use windrose_link::{
    AgentCommand, AgentReport, CheckReport, HEARTBEAT_INTERVAL, MAX_REPORT_ENTRIES,
    MAX_TRAFFIC_NETWORKS, Receiver, Sender,
};
use windrose_model::PublicKey;
use windrose_page::FetchResult;
use windrose_policy::Digest;
use windrose_probe::{LatencyProbeRequest, printable};
use windrose_reflect::ReflectorConfig;

use crate::registry::{FetchRequest, SessionHandle};
use crate::{AgentRegistry, AgentResult, Connection, SiteTraffic};

/// Latency probes beyond this many that wait for a slow connection are dropped. They will be
/// requested again.
const MAX_QUEUED_PROBES: usize = 1024;
const MAX_QUEUED_FETCHES: usize = 8;
/// A reload changes many checks in a row, and they are sent together after this delay.
const DEBOUNCE: Duration = Duration::from_millis(20);
/// The reflector settings are sent again this often, so that an agent that could not bind its
/// port retries.
const REFLECTOR_INTERVAL: Duration = Duration::from_secs(30);

struct Session {
    registry: Arc<AgentRegistry>,
    shared: Arc<SharedState>,
    agent: PublicKey,
    site: Arc<str>,
    connection: Connection,
    /// Also tells this session from a later one of the same agent.
    probes: mpsc::Sender<LatencyProbeRequest>,
    /// Where the results of each page fetch that the agent has been sent are to go.
    fetches: Mutex<HashMap<u64, oneshot::Sender<Vec<FetchResult>>>>,
}

/// Serves an authenticated agent until its connection ends.
pub(crate) async fn run(
    registry: Arc<AgentRegistry>,
    shared: Arc<SharedState>,
    agent: PublicKey,
    connection: Connection,
    (sender, receiver): (Sender, Receiver),
) {
    let Some(site) = registry.site_of(agent) else { return };
    let (probes, probe_queue) = mpsc::channel(MAX_QUEUED_PROBES);
    let (fetches, fetch_queue) = mpsc::channel(MAX_QUEUED_FETCHES);
    let handle = SessionHandle { connection, probes: probes.clone(), fetches, reflecting: None };
    registry.update(|state| drop(state.sessions.insert(agent, handle)));

    let from = match connection {
        Connection::Direct(address) => address.to_string(),
        Connection::Broker => "NATS".into(),
    };
    tracing::info!(agent = %format_args!("{agent:.8}"), %site, %from, "an agent has connected");

    let session =
        Session { registry, shared, agent, site, connection, probes, fetches: Mutex::default() };
    let Err(error) = tokio::select! {
        ended = session.receive(receiver) => ended,
        ended = session.send(sender, probe_queue, fetch_queue) => ended,
    };
    let site = &session.site;
    tracing::warn!(agent = %format_args!("{agent:.8}"), %site, %error, "an agent has disconnected");
}

impl Drop for Session {
    fn drop(&mut self) {
        let sessions = &mut self.registry.state.lock().sessions;
        if self.is_latest(sessions) {
            sessions.remove(&self.agent);
        }
    }
}

impl Session {
    async fn receive(&self, mut receiver: Receiver) -> Result<Infallible> {
        loop {
            let report = receiver
                .next::<AgentReport>()
                .await?
                .map_err(|cause| Error::other(format!("its report is not understood: {cause}")))?;
            self.check_admission()?;
            self.handle_report(report)?;
            tokio::task::yield_now().await;
        }
    }

    fn handle_report(&self, report: AgentReport) -> Result<()> {
        let AgentReport {
            observations,
            latencies: findings,
            traffic,
            reflecting,
            samples,
            fetched,
        } = report;
        let lengths = [observations.len(), findings.len(), traffic.len(), samples.len()];
        let clients: usize = traffic.iter().map(|traffic| traffic.clients.len()).sum();
        if lengths.iter().any(|&length| length > MAX_REPORT_ENTRIES)
            || clients > MAX_TRAFFIC_NETWORKS
        {
            return Err(Error::other("its report is too long"));
        }

        if let Some((id, results)) = fetched
            && let Some(waiter) = self.fetches.lock().remove(&id)
        {
            let _ = waiter.send(results);
        }
        for observation in observations {
            self.handle_observation(observation);
        }

        let registry = &self.registry;
        let site = || Arc::clone(&self.site);
        let mut state = registry.state.lock();
        if state.is_prober(&self.site, self.agent) {
            registry.probe_results.extend(findings.into_iter().map(|result| (site(), result)));
            registry.reflection_samples.extend(samples.into_iter().map(|sample| (site(), sample)));
        }
        if let Some((session, identity)) = state.sessions.get_mut(&self.agent).zip(reflecting) {
            session.reflecting = Some((identity, Instant::now()));
        }

        registry.traffic.extend(traffic.into_iter().map(|traffic| {
            let log_id = Digest::of(&self.agent.0).prefix() ^ u64::from(traffic.log);
            SiteTraffic { site: site(), log_id, traffic, via_node: None }
        }));
        Ok(())
    }

    fn handle_observation(&self, CheckReport { id, mut health, age_ms }: CheckReport) {
        let Some(check) = self.registry.state.lock().checks.get(&id).cloned() else { return };
        health.value = health.value.filter(|value| value.is_finite());
        health.error = health.error.as_deref().map(printable);
        check.report(AgentResult {
            agent: self.agent,
            site: Arc::clone(&self.site),
            connection: self.connection,
            health,
            age: Duration::from_millis(age_ms.into()),
        });
    }

    async fn send(
        &self,
        mut sender: Sender,
        mut probes: mpsc::Receiver<LatencyProbeRequest>,
        mut fetches: mpsc::Receiver<FetchRequest>,
    ) -> Result<Infallible> {
        let mut changes = self.registry.changes.subscribe();
        changes.mark_changed();
        let mut running_checks = HashSet::new();
        let mut heartbeats =
            interval_at(tokio::time::Instant::now() + HEARTBEAT_INTERVAL, HEARTBEAT_INTERVAL);
        let mut last_reflector: Option<(Arc<ReflectorConfig>, Instant)> = None;

        loop {
            let is_due = |reflector: &Arc<ReflectorConfig>| {
                last_reflector.as_ref().is_none_or(|(sent, at)| {
                    !Arc::ptr_eq(sent, reflector) || at.elapsed() >= REFLECTOR_INTERVAL
                })
            };
            if let Some(reflector) = self.reflector().filter(is_due) {
                let clock_ms = self.shared.now_ms();
                sender
                    .send(&AgentCommand::Reflect { settings: (*reflector).clone(), clock_ms })
                    .await?;
                last_reflector = Some((reflector, Instant::now()));
            }

            tokio::select! {
                _ = changes.changed() => {
                    sleep(DEBOUNCE).await;
                    changes.mark_unchanged();
                    self.check_admission()?;
                    for instruction in self.update_checks(&mut running_checks) {
                        sender.send(&instruction).await?;
                    }
                }
                Some(probe) = probes.recv() => sender.send(&AgentCommand::ProbeLatency(probe)).await?,
                Some((request, waiter)) = fetches.recv() => {
                    let id = self.expect_fetch(waiter);
                    sender.send(&AgentCommand::Fetch { id, request }).await?;
                }
                _ = heartbeats.tick() => sender.send(&AgentCommand::Heartbeat).await?,
            }
        }
    }

    /// Returns the id under which the results for `waiter` will come.
    fn expect_fetch(&self, waiter: oneshot::Sender<Vec<FetchResult>>) -> u64 {
        let id = fastrand::u64(..);
        let mut fetches = self.fetches.lock();
        fetches.retain(|_, waiter| !waiter.is_closed());
        fetches.insert(id, waiter);
        id
    }

    fn reflector(&self) -> Option<Arc<ReflectorConfig>> {
        let state = self.registry.state.lock();
        state
            .reflectors
            .get(&self.site)
            .filter(|_| state.is_prober(&self.site, self.agent))
            .cloned()
    }

    fn check_admission(&self) -> Result<()> {
        let state = self.registry.state.lock();
        if state.site_of(self.agent) != Some(&self.site) {
            return Err(Error::other("its key is no longer listed for the site"));
        }
        if !self.is_latest(&state.sessions) {
            return Err(Error::other("another agent has connected with the same key"));
        }
        Ok(())
    }

    fn is_latest(&self, sessions: &HashMap<PublicKey, SessionHandle>) -> bool {
        sessions.get(&self.agent).is_some_and(|session| session.probes.same_channel(&self.probes))
    }

    /// Returns the instructions that take the agent from the `running` checks to the assigned ones.
    fn update_checks(&self, running: &mut HashSet<u64>) -> Vec<AgentCommand> {
        let checks = &self.registry.state.lock().checks;
        let stopped = running.extract_if(|id| !checks.contains_key(id));
        let mut instructions: Vec<_> = stopped.map(AgentCommand::StopCheck).collect();

        for (&id, check) in checks {
            if !running.contains(&id)
                && let Some(instruction) = check.instruction_for(self.agent)
            {
                running.insert(id);
                instructions.push(AgentCommand::StartCheck(Box::new(instruction)));
            }
        }
        instructions
    }
}
