//! Combines a service's checks, host names and site gauges into the state of each endpoint.

use std::cell::LazyCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use windrose_model::{Address, Endpoint, Protocol, Service};
use windrose_steer::EndpointState;

use crate::hosts::Host;
use crate::monitor::RunningCheck;
use crate::{CheckState, HealthListener, SiteGauges, SiteHealth, StagedHealth};

/// Agents that fall silent within this time of each other may have been cut off from us together.
/// One that is silent for longer while others report is taken to have failed with its site.
const COMMON_OUTAGE: Duration = Duration::from_secs(30);

const UTILISATION: &str = "utilisation";

/// Everything that is measured about one service. Its checks run for as long as it lives.
pub struct ServiceHealth {
    service: Arc<Service>,
    /// For each regular endpoint, one for each of the pool's checks.
    checks: Vec<Arc<RunningCheck>>,
    spare_checks: Vec<SpareCheck>,
    /// By endpoint. It is empty unless the service answers with the addresses of host names.
    hosts: Vec<Option<Arc<Host>>>,
    sites: Arc<SiteHealth>,
}

/// A check of one of an endpoint's spare addresses.
struct SpareCheck {
    endpoint: usize,
    spare: usize,
    check: Arc<RunningCheck>,
}

impl ServiceHealth {
    pub fn new(service: &Arc<Service>, sites: &Arc<SiteHealth>, staged: &mut StagedHealth) -> Self {
        let mut checks = Vec::new();
        let mut spare_checks = Vec::new();
        for (index, endpoint) in service.pool.endpoints.iter().enumerate() {
            for check in &service.pool.checks {
                let observers = || check.observers(&endpoint.address, endpoint.site.as_deref());
                if !endpoint.fallback {
                    checks.push(staged.check(&endpoint.address, check, observers()));
                }
                // A check that reads a value is about the machine, and not about one address.
                if check.method.protocol.measures_response_time() {
                    for (spare, &address) in endpoint.spares.iter().enumerate() {
                        let check = staged.check(&Address::Ip(address), check, observers());
                        spare_checks.push(SpareCheck { endpoint: index, spare, check });
                    }
                }
            }
        }
        checks.shrink_to_fit();

        let flattened = service.pool.endpoints.iter().filter(|_| service.is_flattened);
        let hosts = flattened.map(|endpoint| match &endpoint.address {
            Address::Host(name) => Some(staged.host(name)),
            Address::Ip(_) => None,
        });
        let hosts = hosts.collect();
        Self { service: Arc::clone(service), checks, spare_checks, hosts, sites: Arc::clone(sites) }
    }

    /// Has `listener` queued whenever anything that the states depend on changes.
    pub fn subscribe(&self, listener: &Weak<dyn HealthListener>) {
        let spares = self.spare_checks.iter().map(|spare| &spare.check);
        let endpoints = self.service.pool.endpoints.iter();
        let gauges = endpoints.filter_map(|endpoint| self.gauges(endpoint));
        for check in self.checks.iter().chain(spares).chain(gauges.flat_map(SiteGauges::checks)) {
            check.listeners.add(listener);
        }
        for host in self.hosts.iter().flatten() {
            host.listeners.add(listener);
        }
    }

    /// Returns whether a check or a site's meters may give an endpoint a utilisation.
    pub fn has_utilisation(&self) -> bool {
        let pool = &self.service.pool;
        let mut sites = pool.endpoints.iter().filter_map(|endpoint| endpoint.site.as_ref());
        pool.checks.iter().any(|check| check.metric.as_deref() == Some(UTILISATION))
            || sites.any(|site| site.max_bandwidth.is_some())
    }

    /// Returns an endpoint's checks, in the order of the pool's.
    pub fn checks(&self, endpoint: usize) -> impl Iterator<Item = &CheckState> {
        let per_endpoint = self.service.pool.checks.len();
        let checks = self.checks.iter().skip(endpoint * per_endpoint).take(per_endpoint);
        checks.map(|check| &*check.state)
    }

    /// Says why an endpoint's last check or lookup failed.
    pub fn error(&self, endpoint: usize) -> Option<String> {
        let unresolved = self.host(endpoint).and_then(Host::error);
        unresolved.or_else(|| self.checks(endpoint).find_map(|check| check.verdict().error))
    }

    /// Returns whether an endpoint that may be answered has yet to get its first result. One that
    /// was down is waited for only if nothing else is up.
    pub fn awaits_first_results(&self) -> bool {
        let verdicts = || self.checks.iter().map(|check| check.verdict());
        let is_any_up = LazyCell::new(|| verdicts().any(|verdict| verdict.is_up));
        verdicts().any(|verdict| verdict.is_awaited && !(verdict.is_down() && *is_any_up))
            || self.hosts.iter().flatten().any(|host| host.is_pending())
    }

    /// Returns the state of each endpoint. None is marked as drained.
    pub fn states(&self) -> Vec<EndpointState> {
        let latest_result = LazyCell::new(|| {
            self.checks.iter().filter_map(|check| check.last_remote_result()).max()
        });
        let has_failed_alone = |check: &CheckState| {
            let given_up =
                check.last_remote_result().map(|at| at + check.max_age() + COMMON_OUTAGE);
            check.verdict().is_unknown && given_up < *latest_result
        };

        let state = |(index, endpoint)| {
            let mut state = self.checked_state(index);
            self.add_site_gauges(endpoint, &mut state);
            state.checkers_silent =
                state.checkers_silent && !self.checks(index).any(has_failed_alone);
            state
        };
        self.service.pool.endpoints.iter().enumerate().map(state).collect()
    }

    /// An endpoint is up if all its checks say so. Its load is the highest value that they read,
    /// or without any the longest response time, because the two cannot be compared.
    fn checked_state(&self, index: usize) -> EndpointState {
        let mut state = EndpointState::UNCHECKED;
        let mut is_known_down = false;
        let mut is_down = false;
        let mut highest_value = None::<f64>;
        let mut longest_time = None::<f64>;

        let is_reachable = LazyCell::new(|| {
            let mut checks = self.checks(index);
            checks.any(|check| {
                check.spec.target.method.protocol.measures_response_time() && check.verdict().is_up
            })
        });
        for (running, check) in self.checks(index).zip(&self.service.pool.checks) {
            let verdict = running.verdict();
            // That nobody reads a value says nothing against an endpoint that is seen to answer.
            let is_excused = verdict.is_unknown
                && !verdict.is_awaited
                && matches!(check.method.protocol, Protocol::Snmp(_) | Protocol::Prometheus(..))
                && *is_reachable;
            if !is_excused {
                state.up &= verdict.is_up;
                is_down |= verdict.is_down();
            }
            state.changing |= verdict.is_changing;
            is_known_down |= !verdict.is_up && !verdict.is_unknown;

            // One that has never answered must not look the least loaded when all are down.
            let is_time = check.method.protocol.measures_response_time();
            let timeout_ms = is_time.then(|| check.method.timeout.as_secs_f64() * 1000.0);
            let value = verdict.value.or(timeout_ms).map(|value| value * check.scale);
            let Some(value) = value.filter(|value| value.is_finite()) else { continue };
            if let Some(name) = &check.metric {
                state.metrics.push((name.clone(), value));
            } else {
                let highest = if is_time { &mut longest_time } else { &mut highest_value };
                *highest = Some(highest.unwrap_or(0.0).max(value));
            }
        }
        state.load = highest_value.or(longest_time).unwrap_or(state.load);

        for SpareCheck { endpoint, spare, check } in &self.spare_checks {
            if *endpoint == index && !check.verdict().is_up {
                state.failing_spares |= 1 << spare;
            }
        }

        state.resolved = self.host(index).map(Host::addresses);
        if state.resolved.as_ref().is_some_and(|resolved| resolved.addresses.is_empty()) {
            state.up = false;
            let is_pending = self.host(index).is_some_and(Host::is_pending);
            is_known_down |= !is_pending;
            is_down |= !is_pending;
        }
        state.unmeasured = !state.up && !is_down;
        state.checkers_silent = !state.up && !is_known_down;
        state
    }

    fn add_site_gauges(&self, endpoint: &Endpoint, state: &mut EndpointState) {
        let gauges = self.gauges(endpoint);
        let bandwidth = gauges.and_then(SiteGauges::bandwidth);
        let max_bandwidth = endpoint.site.as_ref().and_then(|site| site.max_bandwidth);
        let of_site = bandwidth.zip(max_bandwidth).map(|(used, max)| used / max);
        let of_checks = state.metrics.iter().filter(|(name, _)| name == UTILISATION);

        state.utilisation = of_checks.map(|&(_, share)| share).chain(of_site).reduce(f64::max);
        state.metrics.extend(bandwidth.map(|bandwidth| ("bandwidth".into(), bandwidth)));
        state.loss = gauges.and_then(SiteGauges::loss);
    }

    fn host(&self, endpoint: usize) -> Option<&Host> {
        self.hosts.get(endpoint)?.as_deref()
    }

    fn gauges(&self, endpoint: &Endpoint) -> Option<&SiteGauges> {
        self.sites.get(endpoint.site.as_ref()?.id)
    }
}
