//! One version of the configuration, joined to its probes.

use std::collections::HashMap;
use std::sync::Arc;

use windrose_answer::Snapshot;
use windrose_config::{self as config, Config};
use windrose_dns::Name;
use windrose_probe::Health;
use windrose_steer::{EndpointState, Service, Tally};

use crate::drains::Drains;
use crate::plan::Plan;
use crate::probes::{ProbeId, Probes, Running};
use crate::rollout::Version;

pub(crate) struct Deployment {
    pub(crate) config: Config,
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) services: Vec<Watched>,
    pub(crate) probes: Probes,
    by_name: HashMap<Name, usize>,
    /// The services that each probe bears on.
    users: HashMap<ProbeId, Vec<usize>>,
}

/// A service with the probes of its endpoints.
pub(crate) struct Watched {
    pub(crate) name: String,
    pub(crate) service: Arc<Service>,
    /// What the configuration has, by role.
    pub(crate) file: [Version; 2],
    /// For each endpoint that is not a fallback, one for each check.
    probes: Vec<Arc<Running>>,
}

impl Deployment {
    pub(crate) fn new(
        plan: Plan,
        probes: Probes,
        drains: &Drains,
        earlier: Option<&Self>,
        cores: usize,
    ) -> Self {
        let Plan { config, catalog, policies, .. } = plan;
        let (mut services, mut by_name) = (Vec::new(), HashMap::new());
        let mut users = HashMap::<_, Vec<_>>::new();
        for (index, (config, (file, policies))) in config.services.iter().zip(policies).enumerate()
        {
            let checked = config.endpoints.iter().filter(|it| !it.fallback);
            let pairs =
                checked.flat_map(|it| config.checks.iter().map(move |check| (&it.address, check)));
            let probes: Vec<_> =
                pairs.filter_map(|(address, check)| probes.get(address, check)).cloned().collect();
            probes.iter().for_each(|running| users.entry(running.id).or_default().push(index));

            let name = config.name.to_string();
            let before = earlier.and_then(|deployment| deployment.get(&config.name));
            let tally = tally(config, before.map(|watched| &*watched.service), cores);
            let states = states(&name, config, &probes, drains);
            let service = Arc::new(Service::new(Arc::clone(config), &states, policies, tally));
            services.push(Watched { name, service, file, probes });
            by_name.insert(config.name.clone(), index);
        }
        let snapshot = Arc::new(Snapshot {
            catalog,
            services: services.iter().map(|it| Arc::clone(&it.service)).collect(),
            udp_payload: config.server.udp_payload,
            nsid: config.server.nsid.as_bytes().into(),
        });
        Self { config, snapshot, services, probes, by_name, users }
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Watched> {
        self.by_name.get(name).map(|&index| &self.services[index])
    }

    /// Indices into `services`.
    pub(crate) fn users(&self, probe: ProbeId) -> &[usize] {
        self.users.get(&probe).map_or(&[], Vec::as_slice)
    }
}

impl Watched {
    pub(crate) fn states(&self, drains: &Drains) -> Vec<EndpointState> {
        states(&self.name, &self.service.config, &self.probes, drains)
    }

    /// Why the endpoint's last check failed.
    pub(crate) fn error(&self, endpoint: usize) -> Option<String> {
        healths(&self.service.config, &self.probes, endpoint).find_map(|health| health.error)
    }
}

fn healths<'a>(
    config: &config::Service,
    probes: &'a [Arc<Running>],
    endpoint: usize,
) -> impl Iterator<Item = Health> + use<'a> {
    let own = probes.iter().skip(endpoint * config.checks.len()).take(config.checks.len());
    own.filter_map(|running| running.probe.health())
}

/// An endpoint is up if all its checks say so, and its load is the highest that they measure.
fn states(
    name: &str,
    config: &config::Service,
    probes: &[Arc<Running>],
    drains: &Drains,
) -> Vec<EndpointState> {
    let state = |(index, endpoint)| {
        let mut state =
            EndpointState { drained: drains.has(name, endpoint), ..EndpointState::UNCHECKED };
        let mut load: Option<f64> = None;
        for (health, check) in healths(config, probes, index).zip(&config.checks) {
            state.up &= health.up;
            state.changing |= health.streak > 0;
            // One that has never answered must not look the lightest when all are down.
            let measured = health.load.unwrap_or(check.method.timeout.as_secs_f64() * 1000.0);
            load = Some(load.map_or(measured, |load| load.max(measured)));
        }
        EndpointState { load: load.unwrap_or(state.load), ..state }
    };
    config.endpoints.iter().enumerate().map(state).collect()
}

/// Counters go on through a reload.
fn tally(config: &config::Service, earlier: Option<&Service>, cores: usize) -> Arc<Tally> {
    let mut tally = Tally::new(config.endpoints.len(), cores);
    if let Some(earlier) = earlier {
        if earlier.config.has_endpoints_of(config) {
            return Arc::clone(&earlier.tally);
        }
        let before = &earlier.config.endpoints;
        tally.inherit(&earlier.tally, |at| {
            before.iter().position(|it| it.is(&config.endpoints[at]))
        });
    }
    Arc::new(tally)
}
