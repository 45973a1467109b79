//! The handle of the health subsystem, and its index of running checks.

use std::collections::HashMap;
use std::io;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinSet;
use windrose_agents::{AgentRegistry, AssignmentGuard};
use windrose_answer::SharedState;
use windrose_cache::CacheFrontend;
use windrose_dns::Name;
use windrose_model::Address;
use windrose_probe::{InitialState, Lateness, Probe, ProbeReport, Prober, TrustStore};
use windrose_supervisor::{Heartbeat, Supervisor, reap};

use crate::check::CheckOutputs;
use crate::hosts::Host;
use crate::staging::AGENT_CONNECT_TIME;
use crate::{
    CheckSpec, CheckState, HealthChanges, InheritedObservations, Observation, ObservationFeed,
    ObservationSource, clock,
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A poll that is this late means that the process was paused.
const MAX_POLL_DELAY: Duration = Duration::from_millis(500);

/// Runs health checks and host name lookups for the services that hold them.
pub struct HealthMonitor {
    /// Runs on a thread of its own, so that no number of checks holds up anything else.
    prober: Prober,
    agents: Arc<AgentRegistry>,
    shared: Arc<SharedState>,
    own_site: Option<Arc<str>>,
    pub(crate) outputs: Arc<CheckOutputs>,
    index: Arc<Mutex<Index>>,
    hosts: Mutex<HashMap<Name, Weak<Host>>>,
    inherited: Mutex<InheritedObservations>,
    /// The last known health, from the state directory.
    restored: Mutex<InheritedObservations>,
}

#[derive(Default)]
struct Index {
    by_spec: HashMap<CheckSpec, Weak<RunningCheck>>,
    /// By address and check name, oldest first.
    by_name: HashMap<(Address, String), Vec<Arc<CheckState>>>,
}

/// A check that runs, here and at its agents, until this is dropped.
pub(crate) struct RunningCheck {
    pub(crate) state: Arc<CheckState>,
    _probe: Option<Probe>,
    _assignment: Option<AssignmentGuard>,
    index: Arc<Mutex<Index>>,
}

impl HealthMonitor {
    /// Starts the thread of the checks. At most `sockets` attempts are under way at once.
    pub fn start(
        supervisor: &Supervisor,
        agents: &Arc<AgentRegistry>,
        shared: &Arc<SharedState>,
        own_site: Option<&str>,
        sockets: usize,
        inherited: InheritedObservations,
    ) -> io::Result<Arc<Self>> {
        let runtime = supervisor.start_runtime("checks")?;
        let monitor = Arc::new(Self {
            prober: Prober::on_runtime(runtime.clone(), sockets),
            agents: Arc::clone(agents),
            shared: Arc::clone(shared),
            own_site: own_site.map(Into::into),
            outputs: Arc::default(),
            index: Arc::default(),
            hosts: Mutex::default(),
            inherited: Mutex::new(inherited),
            restored: Mutex::default(),
        });

        // It runs among the checks, so it stalls if their thread does.
        supervisor.spawn_critical(&runtime, "checks", &monitor, Self::expire_reports);
        supervisor.spawn("host-names", &monitor, Self::refresh_hosts);
        Ok(monitor)
    }

    /// Returns the queues that the publisher is to empty.
    pub fn changes(&self) -> Arc<HealthChanges> {
        Arc::clone(&self.outputs.changes)
    }

    /// Returns the feed of this server's observations. Call it before any check starts.
    pub fn feed(&self) -> Arc<ObservationFeed> {
        Arc::clone(self.outputs.feed.get_or_init(Arc::default))
    }

    /// Runs a check from here in place of its silent observers, until the probe is dropped.
    pub fn start_backup_probe(&self, check: &Arc<CheckState>, trust: &TrustStore) -> Probe {
        self.start_probe(check, ObservationSource::Backup, trust, InitialState::Unknown)
    }

    /// Returns how many attempts have passed, and how many have failed.
    pub fn attempts(&self) -> [u64; 2] {
        [self.outputs.passes.load(Relaxed), self.outputs.failures.load(Relaxed)]
    }

    /// Returns how far this server's own checks are behind their schedule.
    pub fn lateness(&self) -> Lateness {
        self.prober.lateness()
    }

    /// Says how many checks cannot be run now, and why, if there are any.
    pub fn checks_not_run(&self) -> Option<String> {
        let checks = self.checks();
        let mut not_run = checks.iter().filter_map(|check| Some((check, check.not_run_cause()?)));
        let (check, cause) = not_run.next()?;
        let count = 1 + not_run.count();
        Some(format!(
            "{count} of {} checks cannot be run, so their last results stand; for {} of {}: {cause}",
            checks.len(),
            check.name,
            check.spec.target.address
        ))
    }

    /// Returns the observations that count, for the next process.
    pub fn export_observations(&self) -> InheritedObservations {
        let mut observations = InheritedObservations::default();
        self.checks().iter().for_each(|check| observations.add(check));
        observations
    }

    /// Frees the previous process's observations, once the first configuration is in force.
    pub fn forget_inherited(&self) {
        *self.inherited.lock() = InheritedObservations::default();
        *self.restored.lock() = InheritedObservations::default();
    }

    pub(crate) fn restore(&self, last_known: InheritedObservations) {
        *self.restored.lock() = last_known;
    }

    /// Looks up every host name now, through a forwarder whose routes have changed.
    pub async fn resolve_hosts(&self, forwarder: Option<&Arc<CacheFrontend>>) {
        let hosts = self.hosts.lock().values().filter_map(Weak::upgrade).collect();
        self.resolve(hosts, forwarder).await;
    }

    pub(crate) async fn resolve(
        &self,
        hosts: Vec<Arc<Host>>,
        forwarder: Option<&Arc<CacheFrontend>>,
    ) {
        let lookups = hosts.into_iter().map(|host| {
            let forwarder = forwarder.cloned();
            let changes = self.changes();
            async move { host.refresh(forwarder, &changes).await }
        });
        JoinSet::from_iter(lookups).join_all().await;
    }

    /// Returns the forwarder that is in force.
    pub(crate) fn forwarder(&self) -> Option<Arc<CacheFrontend>> {
        self.shared.snapshot.load().forwarder.clone()
    }

    pub(crate) fn find_check(&self, spec: &CheckSpec) -> Option<Arc<RunningCheck>> {
        self.index.lock().by_spec.get(spec)?.upgrade()
    }

    pub(crate) fn start_check(
        &self,
        spec: CheckSpec,
        name: &str,
        trust: &Arc<TrustStore>,
    ) -> Arc<RunningCheck> {
        // An edited check goes on from the state that it had, so that `rise` and `fall` still hold.
        let key = (spec.target.address.clone(), name.to_owned());
        let previous = self.oldest_check(&key);
        let observations = match previous {
            Some(previous) => previous.observations(),
            None => self.observations_before_start(&spec.target.address, name),
        };
        let is_own = |found: &&Observation| {
            found.agent.is_none() && found.source == ObservationSource::Direct
        };
        let initial = match observations.iter().find(is_own) {
            Some(own) if own.is_restored => InitialState::LastKnown { up: own.health.up },
            Some(own) => InitialState::Inherited(own.health.clone()),
            None => InitialState::Unknown,
        };

        let outputs = Arc::clone(&self.outputs);
        let state = Arc::new(CheckState::new(spec.clone(), name.into(), observations, outputs));
        if let Some(feed) = self.outputs.feed.get() {
            feed.push_started(&state, trust);
        }
        let start_probe = || self.start_probe(&state, ObservationSource::Direct, trust, initial);
        let assign = || self.agents.assign(state.id, Arc::clone(&state) as _);
        let running = Arc::new(RunningCheck {
            _probe: spec.observers.server.then(start_probe),
            _assignment: (!spec.observers.agents.is_empty()).then(assign),
            state: Arc::clone(&state),
            index: Arc::clone(&self.index),
        });

        let mut index = self.index.lock();
        index.by_spec.insert(spec, Arc::downgrade(&running));
        index.by_name.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(state);
        running
    }

    pub(crate) fn find_host(&self, name: &Name) -> Option<Arc<Host>> {
        self.hosts.lock().get(name)?.upgrade()
    }

    /// Adds a host name, whose first lookup is left to the caller.
    pub(crate) fn add_host(&self, name: &Name) -> Arc<Host> {
        let host = Arc::new(Host::new(name.clone()));
        self.hosts.lock().insert(name.clone(), Arc::downgrade(&host));
        host
    }

    /// Returns the check that has been running longest for an address under a name.
    pub(crate) fn oldest_check(&self, key: &(Address, String)) -> Option<Arc<CheckState>> {
        self.index.lock().by_name.get(key)?.first().cloned()
    }

    fn checks(&self) -> Vec<Arc<CheckState>> {
        self.index.lock().by_name.values().flatten().cloned().collect()
    }

    fn observations_before_start(&self, address: &Address, check: &str) -> Vec<Observation> {
        let mut observations = self.restored.lock().get(address, check);
        observations.iter_mut().for_each(|observation| observation.is_restored = true);
        observations.extend(self.inherited.lock().get(address, check));

        // On a server that has left its fleet, nothing would ever renew or expire the others.
        let is_in_fleet = self.outputs.feed.get().is_some();
        observations.retain(|found| is_in_fleet || found.source == ObservationSource::Direct);
        observations
    }

    fn start_probe(
        &self,
        check: &Arc<CheckState>,
        source: ObservationSource,
        trust: &TrustStore,
        initial: InitialState,
    ) -> Probe {
        let site = self.own_site.clone();
        let receiver = Arc::downgrade(check);
        let report = move |report: ProbeReport| {
            let Some(check) = receiver.upgrade() else { return };
            match report {
                ProbeReport::State(health) => {
                    check.observe(Observation::new(source.clone(), site.clone(), health.clone()));
                }
                ProbeReport::NeverRun(cause) => check.report_never_run(cause),
            }
        };
        self.prober.start(check.spec.target.clone(), check.spec.timing, trust, initial, report)
    }

    async fn expire_reports(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut last_poll = clock::now();
        let mut resume_at = last_poll;
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            let now = clock::now();
            // While this process was paused it could not hear the agents, which is not their fault.
            if now > last_poll + POLL_INTERVAL + MAX_POLL_DELAY {
                resume_at = now + (now - last_poll).min(AGENT_CONNECT_TIME);
            }
            last_poll = now;

            if now >= resume_at {
                self.agents.expire_reports(now);
            }
        }
    }

    async fn refresh_hosts(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut lookups = JoinSet::new();
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            reap(&mut lookups);

            let now = Instant::now();
            let mut hosts = self.hosts.lock();
            hosts.retain(|_, host| host.strong_count() > 0);
            for host in hosts.values().filter_map(Weak::upgrade) {
                if host.claim_refresh(now) {
                    let forwarder = self.forwarder();
                    let changes = self.changes();
                    lookups.spawn(async move { host.refresh(forwarder, &changes).await });
                }
            }
        }
    }
}

impl Deref for RunningCheck {
    type Target = CheckState;

    fn deref(&self) -> &CheckState {
        &self.state
    }
}

impl Drop for RunningCheck {
    fn drop(&mut self) {
        let Index { by_spec, by_name } = &mut *self.index.lock();
        // A new check with the same spec may have taken its place already.
        if by_spec.get(&self.spec).is_some_and(|check| check.strong_count() == 0) {
            by_spec.remove(&self.spec);
        }

        let key = (self.spec.target.address.clone(), self.name.clone());
        if let Some(checks) = by_name.get_mut(&key) {
            checks.retain(|check| check.id != self.id);
            if checks.is_empty() {
                by_name.remove(&key);
            }
        }
    }
}
