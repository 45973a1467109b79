//! Starts the checks and lookups that a change needs, and waits for their first results.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};
use windrose_dns::Name;
use windrose_model::{Address, Check, Observers};
use windrose_probe::TrustStore;

use crate::check::State;
use crate::hosts::Host;
use crate::monitor::RunningCheck;
use crate::{CheckSpec, CheckState, HealthMonitor};

/// A change waits this long for agents to connect, and then for one attempt. An endpoint that no
/// observer has reported on by then is down.
pub(crate) const AGENT_CONNECT_TIME: Duration = Duration::from_secs(3);
/// A start waits only this long for the endpoints that were down when they were last checked.
const RECOVERY_TIME: Duration = Duration::from_millis(500);

/// Finds or starts checks for one change. Those that it starts stop again when the
/// [`ServiceHealth`](crate::ServiceHealth) values that hold them are dropped.
pub struct StagedHealth {
    monitor: Arc<HealthMonitor>,
    trust: Arc<TrustStore>,
    new_checks: Vec<Arc<CheckState>>,
    new_hosts: Vec<Arc<Host>>,
}

impl StagedHealth {
    /// `trust` has the TLS roots of every check in the configuration.
    pub fn new(monitor: &Arc<HealthMonitor>, trust: &Arc<TrustStore>) -> Self {
        Self {
            monitor: Arc::clone(monitor),
            trust: Arc::clone(trust),
            new_checks: Vec::new(),
            new_hosts: Vec::new(),
        }
    }

    /// Waits until each new check has its results. If `resolves_hosts` is set, it also looks up the
    /// new host names; otherwise the caller is to call [`HealthMonitor::resolve_hosts`].
    pub async fn first_results(self, resolves_hosts: bool) {
        let monitor = Arc::clone(&self.monitor);
        let checks = self.new_checks.clone();
        self.remote_results(resolves_hosts).await;
        for check in &checks {
            wait_while(&monitor, check, CheckState::awaits_own_result).await;
        }

        for check in checks.iter().filter(|check| check.verdict().is_unknown) {
            let key = (check.spec.target.address.clone(), check.name.clone());
            if let Some(previous) = monitor.oldest_check(&key).filter(|old| old.id != check.id) {
                check.catch_up_with(&previous);
            }
        }
    }

    /// Does the same without holding up the caller. The task that it returns ends once the results
    /// are in, or after `limit`. The checks go on either way.
    pub fn first_results_in_background(
        self,
        resolves_hosts: bool,
        limit: Duration,
    ) -> JoinHandle<()> {
        let started = Instant::now();
        let monitor = Arc::clone(&self.monitor);
        let checks = self.new_checks.clone();
        let hosts = self.new_hosts.clone();
        tokio::spawn(self.remote_results(resolves_hosts));

        tokio::spawn(async move {
            for check in checks {
                let limit = if check.verdict().is_down() { RECOVERY_TIME } else { limit };
                let first_result =
                    wait_while(&monitor, &check, |_, state| state.verdict.is_awaited);
                let _ = timeout_at(started + limit, first_result).await;
            }
            while hosts.iter().any(|host| host.is_pending()) && started.elapsed() < limit {
                tokio::time::sleep(RECOVERY_TIME / 20).await;
            }
        })
    }

    /// Waits for the lookups, and for as long as agents and other nodes are given to report.
    async fn remote_results(self, resolves_hosts: bool) {
        let Self { monitor, new_checks, new_hosts, .. } = self;
        let started = Instant::now();
        if let Some(feed) = monitor.outputs.feed.get().filter(|_| !new_checks.is_empty()) {
            feed.announce_started();
        }

        if resolves_hosts {
            monitor.resolve(new_hosts, monitor.forwarder().as_ref()).await;
        }
        for check in new_checks {
            let deadline = started + AGENT_CONNECT_TIME + check.spec.target.method.timeout;
            let reports = wait_while(&monitor, &check, CheckState::awaits_remote_results);
            let _ = timeout_at(deadline, reports).await;
            check.stop_waiting();
        }
    }

    pub(crate) fn check(
        &mut self,
        address: &Address,
        check: &Check,
        observers: Observers,
    ) -> Arc<RunningCheck> {
        let spec = CheckSpec::new(address, check, observers);
        self.monitor.find_check(&spec).unwrap_or_else(|| {
            let running = self.monitor.start_check(spec, &check.name, &self.trust);
            self.new_checks.push(Arc::clone(&running.state));
            running
        })
    }

    pub(crate) fn host(&mut self, name: &Name) -> Arc<Host> {
        self.monitor.find_host(name).unwrap_or_else(|| {
            let host = self.monitor.add_host(name);
            self.new_hosts.push(Arc::clone(&host));
            host
        })
    }
}

/// Waits for first reports for as long as `is_waiting` holds for a check.
async fn wait_while(
    monitor: &HealthMonitor,
    check: &CheckState,
    is_waiting: fn(&CheckState, &State) -> bool,
) {
    loop {
        let report = monitor.outputs.first_report.notified();
        if !is_waiting(check, &check.state.lock()) {
            return;
        }
        report.await;
    }
}
