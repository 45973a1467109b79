//! The state of all agents.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use windrose_link::{CheckAssignment, HEARTBEAT_INTERVAL, TrafficReport};
use windrose_model::{PublicKey, Site};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_probe::{Health, LatencyProbeRequest, LatencyProbeResult};
use windrose_reflect::{ReflectorConfig, Sample};

use crate::BoundedQueue;

/// A health check that agents run.
pub trait AgentCheck: Send + Sync {
    /// Returns the instruction for an agent, or none if that agent is not to run the check.
    fn instruction_for(&self, agent: PublicKey) -> Option<CheckAssignment>;

    /// Takes an agent's result. It ignores an agent that is not to run the check.
    fn report(&self, report: AgentResult);

    /// Marks as stale the results that connected agents have not renewed.
    fn expire_reports(&self, now: Instant);
}

/// One result of a check, from an agent.
pub struct AgentResult {
    pub agent: PublicKey,
    pub site: Arc<str>,
    pub connection: Connection,
    pub health: Health,
    pub age: Duration,
}

/// How an agent is connected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Connection {
    Direct(IpAddr),
    Broker,
}

/// An agent's report on an access log.
pub struct SiteTraffic {
    pub site: Arc<str>,
    /// Tells the log apart from all others, of any agent.
    pub log_id: u64,
    pub traffic: TrafficReport,
    /// The node that has passed it on, if one has.
    pub via_node: Option<String>,
}

pub(crate) type FetchRequest = (PageFetchRequest, oneshot::Sender<Vec<FetchResult>>);

/// The agents that may connect, those that have, and the queues of what they report.
#[derive(Default)]
pub struct AgentRegistry {
    pub(crate) state: Mutex<State>,
    /// Tells the sessions when `state` has changed.
    pub(crate) changes: watch::Sender<()>,
    pub(crate) traffic: BoundedQueue<SiteTraffic, 1024>,
    pub(crate) probe_results: BoundedQueue<(Arc<str>, LatencyProbeResult), 65_536>,
    pub(crate) reflection_samples: BoundedQueue<(Arc<str>, Sample), 8192>,
}

#[derive(Default)]
pub(crate) struct State {
    admitted: Admitted,
    /// The agents of a change that is being prepared. They may connect, so that their first
    /// results are in when it is committed.
    staged: Admitted,
    pub(crate) sessions: HashMap<PublicKey, SessionHandle>,
    pub(crate) checks: HashMap<u64, Arc<dyn AgentCheck>>,
    /// What each site's reflector is to answer with.
    pub(crate) reflectors: HashMap<Arc<str>, Arc<ReflectorConfig>>,
}

#[derive(Default)]
struct Admitted {
    sites: HashMap<PublicKey, Arc<str>>,
    /// The agents of each site that run probes, in their configured order.
    probers: HashMap<String, Vec<PublicKey>>,
}

pub(crate) struct SessionHandle {
    pub(crate) connection: Connection,
    pub(crate) probes: mpsc::Sender<LatencyProbeRequest>,
    pub(crate) fetches: mpsc::Sender<FetchRequest>,
    /// The identity of the reflector settings that the agent last said it serves, and when.
    pub(crate) reflecting: Option<(u64, Instant)>,
}

/// Agents run a check for as long as this lives.
pub struct AssignmentGuard {
    registry: Arc<AgentRegistry>,
    id: u64,
}

/// The agents of a change that is being prepared. Dropping it withdraws them.
pub struct StagedAgents(Arc<AgentRegistry>);

impl AgentRegistry {
    /// Lets the agents of these sites connect, besides those that may already.
    pub fn stage(self: &Arc<Self>, sites: &[Arc<Site>]) -> StagedAgents {
        let mut staged = Admitted::default();
        for site in sites {
            for agent in &site.agents {
                staged.sites.insert(agent.key, site.name.as_str().into());
                if agent.probes {
                    staged.probers.entry(site.name.clone()).or_default().push(agent.key);
                }
            }
        }
        self.update(|state| state.staged = staged);
        StagedAgents(Arc::clone(self))
    }

    /// Has agents run a check.
    pub fn assign(self: &Arc<Self>, id: u64, check: Arc<dyn AgentCheck>) -> AssignmentGuard {
        self.update(|state| drop(state.checks.insert(id, check)));
        AssignmentGuard { registry: Arc::clone(self), id }
    }

    /// Returns the site of an agent that may connect.
    pub fn site_of(&self, agent: PublicKey) -> Option<Arc<str>> {
        self.state.lock().site_of(agent).cloned()
    }

    /// Returns how an agent is connected, if it is.
    pub fn connection(&self, agent: PublicKey) -> Option<Connection> {
        self.state.lock().sessions.get(&agent).map(|session| session.connection)
    }

    /// Returns whether an agent that runs probes is connected from a site.
    pub fn can_probe_from(&self, site: &str) -> bool {
        self.state.lock().probers(site).next().is_some()
    }

    /// Has a site's first connected agent probe a resolver. If it is busy, the request is dropped.
    pub fn request_probe(&self, site: &str, probe: LatencyProbeRequest) {
        if let Some(session) = self.state.lock().probers(site).next() {
            let _ = session.probes.try_send(probe);
        }
    }

    /// Has the same agent fetch URLs, and returns where the results will arrive.
    pub(crate) fn request_fetch(
        &self,
        site: &str,
        request: PageFetchRequest,
    ) -> Option<oneshot::Receiver<Vec<FetchResult>>> {
        let (sender, results) = oneshot::channel();
        self.state.lock().probers(site).next()?.fetches.try_send((request, sender)).ok()?;
        Some(results)
    }

    /// Sets what the agents of each site are to answer reflected queries with.
    pub fn set_reflectors(&self, reflectors: HashMap<Arc<str>, Arc<ReflectorConfig>>) {
        self.update(|state| state.reflectors = reflectors);
    }

    /// Returns whether an agent of the site serves the reflector settings with this identity.
    pub fn is_reflecting(&self, site: &str, identity: u64) -> bool {
        // A resolver that is sent to a dead site loses its answer, so one missed heartbeat counts.
        let state = self.state.lock();
        let mut claims = state.probers(site).filter_map(|session| session.reflecting);
        claims.any(|(claimed, at)| claimed == identity && at.elapsed() < HEARTBEAT_INTERVAL * 3 / 2)
    }

    /// Marks as stale the results that connected agents have not renewed.
    pub fn expire_reports(&self, now: Instant) {
        for check in self.state.lock().checks.values() {
            check.expire_reports(now);
        }
    }

    pub fn take_traffic(&self) -> Vec<SiteTraffic> {
        self.traffic.take()
    }

    /// Takes the results of latency probes, each with the site that it is from.
    pub fn take_probe_results(&self) -> Vec<(Arc<str>, LatencyProbeResult)> {
        self.probe_results.take()
    }

    /// Takes the RTTs that reflectors have measured, each with its site.
    pub fn take_reflection_samples(&self) -> Vec<(Arc<str>, Sample)> {
        self.reflection_samples.take()
    }

    pub(crate) fn update(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.state.lock());
        self.changes.send_replace(());
    }
}

impl State {
    pub(crate) fn site_of(&self, agent: PublicKey) -> Option<&Arc<str>> {
        self.admitted.sites.get(&agent).or_else(|| self.staged.sites.get(&agent))
    }

    pub(crate) fn is_prober(&self, site: &str, agent: PublicKey) -> bool {
        self.admitted.probers.get(site).is_some_and(|probers| probers.contains(&agent))
    }

    /// Returns the sessions of a site's agents that run probes, in their configured order.
    fn probers(&self, site: &str) -> impl Iterator<Item = &SessionHandle> {
        let agents = self.admitted.probers.get(site).into_iter().flatten();
        agents.filter_map(|agent| self.sessions.get(agent))
    }
}

impl StagedAgents {
    /// Admits these agents alone. One whose key has gone, or moved to another site, is
    /// disconnected.
    pub fn commit(self) {
        self.0.update(|state| state.admitted = std::mem::take(&mut state.staged));
    }
}

impl Drop for StagedAgents {
    fn drop(&mut self) {
        self.0.update(|state| state.staged = Admitted::default());
    }
}

impl Drop for AssignmentGuard {
    fn drop(&mut self) {
        self.registry.update(|state| drop(state.checks.remove(&self.id)));
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::Agent;

    use super::*;

    fn site_with_agent(name: &str, key: PublicKey) -> [Arc<Site>; 1] {
        let agents = vec![Agent { key, machine: Vec::new(), probes: true }];
        [Arc::new(Site { name: name.into(), agents, ..Site::default() })]
    }

    #[test]
    fn an_abandoned_change_leaves_the_admitted_agents_as_they_were() {
        let [old, new] = [1, 2].map(|byte| PublicKey([byte; 32]));
        let registry = Arc::new(AgentRegistry::default());
        let admitted = || [old, new].map(|key| registry.site_of(key).is_some());
        registry.stage(&site_with_agent("fra", old)).commit();

        let staged = registry.stage(&site_with_agent("iad", new));
        assert_eq!(admitted(), [true, true]);
        drop(staged);
        assert_eq!(admitted(), [true, false]);

        registry.stage(&site_with_agent("iad", new)).commit();
        assert_eq!(admitted(), [false, true]);
    }
}
