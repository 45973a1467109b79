//! Joins what an endpoint's checks and its site's gauges say into what policies are told.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use windrose_model::{Address, Endpoint, Service};
use windrose_steer::EndpointState;

use crate::drains::Drains;
use crate::flattening::{Host, Hosts};
use crate::panel::{Panel, ProbeId};
use crate::probes::Probes;
use crate::sites::Gauges;

/// Agents that fall silent within this time may have been cut off from us together. One that was
/// silent for longer while others went on reporting is taken to have died with its site.
const TOGETHER: Duration = Duration::from_secs(30);

/// The probes that bear on one service.
pub(crate) struct Figures {
    /// For each endpoint that is not a fallback, one for each check.
    panels: Vec<Arc<Panel>>,
    checks: usize,
    /// Each with its endpoint's index, and its spare address's.
    spares: Vec<(usize, u8, Arc<Panel>)>,
    /// By endpoint; empty unless the service answers with the addresses of host names.
    hosts: Vec<Option<Arc<Host>>>,
    /// Whether any may give an endpoint a utilisation.
    pub(crate) has_utilisation: bool,
    sites: Arc<HashMap<u32, Gauges>>,
}

impl Figures {
    pub(crate) fn new(
        service: &Service,
        probes: &Probes,
        sites: &Arc<HashMap<u32, Gauges>>,
        hosts: &Hosts,
    ) -> Self {
        let host = |it: &Endpoint| match &it.address {
            Address::Host(name) => hosts.get(name).cloned(),
            Address::Ip(_) => None,
        };
        let checked = service.pool.endpoints.iter().filter(|it| !it.fallback);
        let panels = checked.flat_map(|it| {
            service.pool.checks.iter().filter_map(move |check| probes.of_endpoint(it, check))
        });
        let spares = service.pool.endpoints.iter().enumerate().flat_map(|(at, it)| {
            probes.of_spares(it, service).map(move |(index, panel)| (at, index, panel))
        });
        let has_utilisation =
            service.pool.checks.iter().any(|it| it.metric.as_deref() == Some("utilisation"))
                || service
                    .pool
                    .endpoints
                    .iter()
                    .any(|it| it.site.as_ref().is_some_and(|site| site.max_bandwidth.is_some()));
        Self {
            panels: panels.collect(),
            hosts: service
                .pool
                .endpoints
                .iter()
                .filter(|_| service.is_flattened)
                .map(host)
                .collect(),
            has_utilisation,
            spares: spares.collect(),
            checks: service.pool.checks.len(),
            sites: Arc::clone(sites),
        }
    }

    pub(crate) fn ids(&self, service: &Service) -> impl Iterator<Item = ProbeId> {
        let gauges = service.pool.endpoints.iter().filter_map(|it| self.gauges(it));
        self.panels
            .iter()
            .chain(self.spares.iter().map(|it| &it.2))
            .map(|panel| panel.id)
            .chain(gauges.flat_map(Gauges::ids))
    }

    pub(crate) fn host(&self, endpoint: usize) -> Option<&Arc<Host>> {
        self.hosts.get(endpoint)?.as_ref()
    }

    pub(crate) fn has_host(&self, host: &Arc<Host>) -> bool {
        self.hosts.iter().flatten().any(|it| Arc::ptr_eq(it, host))
    }

    /// In the order of the service's checks.
    pub(crate) fn panels(&self, endpoint: usize) -> impl Iterator<Item = &Arc<Panel>> {
        self.panels.iter().skip(endpoint * self.checks).take(self.checks)
    }

    pub(crate) fn states(
        &self,
        name: &str,
        service: &Service,
        drains: &Drains,
    ) -> Vec<EndpointState> {
        let latest =
            LazyCell::new(|| self.panels.iter().filter_map(|it| Some(it.last_report()?.0)).max());
        let is_long_gone = |panel: &Arc<Panel>| {
            let stale_at = panel.last_report().map(|(_, stale_at)| stale_at + TOGETHER);
            panel.verdict().unheard && stale_at < *latest
        };
        let state = |(index, endpoint)| {
            let state = self.state(service, index);
            let unheard = state.unheard && !self.panels(index).any(is_long_gone);
            EndpointState { drained: drains.has(name, endpoint), unheard, ..state }
        };
        service.pool.endpoints.iter().enumerate().map(state).collect()
    }

    /// An endpoint is up if all its checks say so. Its load is the highest value that they have
    /// read, or without any the longest response time, since the two do not compare.
    fn state(&self, service: &Service, index: usize) -> EndpointState {
        let (endpoint, mut state) = (&service.pool.endpoints[index], EndpointState::UNCHECKED);
        let (mut loads, mut is_known_down) = ([None::<f64>; 2], false);
        for (panel, check) in self.panels(index).zip(&service.pool.checks) {
            let (verdict, is_timed) =
                (panel.verdict(), check.method.protocol.measures_response_time());
            state.up &= verdict.up;
            state.changing |= verdict.changing;
            is_known_down |= !verdict.up && !verdict.unheard;
            // One that has never answered must not look the lightest when all are down.
            let figure =
                verdict.figure.or(is_timed.then(|| check.method.timeout.as_secs_f64() * 1000.0));
            let Some(figure) = figure.map(|it| it * check.scale).filter(|it| it.is_finite()) else {
                continue;
            };
            let load = &mut loads[usize::from(is_timed)];
            match &check.metric {
                Some(name) => state.metrics.push((name.clone(), figure)),
                None => *load = Some(load.unwrap_or(0.0).max(figure)),
            }
        }
        let failing =
            self.spares.iter().filter(|(at, _, panel)| *at == index && !panel.verdict().up);
        state.failing_spares = failing.fold(0, |bits, (_, spare, _)| bits | 1 << spare);
        state.resolved = self.host(index).map(|it| it.addresses());
        if state.resolved.as_ref().is_some_and(|it| it.addresses.is_empty()) {
            (state.up, is_known_down) = (false, true);
        }
        state.unheard = !state.up && !is_known_down;
        state.load = loads[0].or(loads[1]).unwrap_or(state.load);

        let gauges = self.gauges(endpoint);
        let bandwidth = gauges.and_then(Gauges::bandwidth);
        let limit = endpoint.site.as_ref().and_then(|site| site.max_bandwidth);
        let own =
            state.metrics.iter().filter(|(name, _)| name == "utilisation").map(|&(_, share)| share);
        state.utilisation =
            own.chain(bandwidth.zip(limit).map(|(used, limit)| used / limit)).reduce(f64::max);
        state.metrics.extend(bandwidth.map(|it| ("bandwidth".into(), it)));
        state.loss = gauges.and_then(Gauges::loss);
        state
    }

    fn gauges(&self, endpoint: &Endpoint) -> Option<&Gauges> {
        self.sites.get(&endpoint.site.as_ref()?.id)
    }
}
