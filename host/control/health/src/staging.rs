//! Starts the checks and lookups that a change needs, and waits for their first results.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use windrose_dns::Name;
use windrose_model::{Address, Check, Observers};
use windrose_probe::TrustStore;

use crate::hosts::Host;
use crate::monitor::RunningCheck;
use crate::{CheckSpec, CheckState, HealthMonitor};

/// A change waits this long for agents to connect, and then for one attempt. An endpoint that no
/// observer has reported on by then is down.
const AGENT_CONNECT_TIME: Duration = Duration::from_secs(3);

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
        let started = Instant::now();
        let outputs = &self.monitor.outputs;
        if let Some(feed) = outputs.feed.get().filter(|_| !self.new_checks.is_empty()) {
            feed.announce_started();
        }

        if resolves_hosts {
            self.monitor.resolve(self.new_hosts, self.monitor.forwarder().as_ref()).await;
        }

        for check in self.new_checks {
            while check.awaits_own_result() {
                outputs.first_report.notified().await;
            }
            let deadline = started + AGENT_CONNECT_TIME + check.spec.target.method.timeout;
            while check.awaits_remote_results() {
                if timeout_at(deadline, outputs.first_report.notified()).await.is_err() {
                    break;
                }
            }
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
