//! One version of the configuration, joined to its probes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use windrose_answer::{Cookies, Limiter, Notices, Partitions, Snapshot};
use windrose_clients::World;
use windrose_config::Config;
use windrose_dns::Name;
use windrose_model::{self as model, Secret};
use windrose_steer::{EndpointState, Service, Tally};
use windrose_zone::Zone;

use crate::drains::Drains;
use crate::figures::Figures;
use crate::flattening::Hosts;
use crate::history::Course;
use crate::panel::ProbeId;
use crate::plan::Plan;
use crate::probes::Probes;
use crate::rollout::Version;
use crate::sites::Gauges;
use crate::{Control, reflecting, zones};

#[derive(Clone)]
pub(crate) struct Deployment {
    pub(crate) config: Arc<Config>,
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) services: Arc<Vec<Watched>>,
    /// They run for as long as a deployment holds them.
    pub(crate) probes: Arc<Probes>,
    pub(crate) hosts: Hosts,
    /// By the site's id.
    pub(crate) gauges: Arc<HashMap<u32, Gauges>>,
    by_name: Arc<HashMap<Name, usize>>,
    /// The services that each probe bears on.
    users: Arc<HashMap<ProbeId, Vec<usize>>>,
}

/// A service with the probes of its endpoints.
pub(crate) struct Watched {
    pub(crate) name: String,
    pub(crate) service: Arc<Service>,
    /// What the configuration has, by role.
    pub(crate) file: [Version; 2],
    pub(crate) figures: Figures,
    pub(crate) course: Mutex<Course>,
}

impl Deployment {
    pub(crate) fn new(
        plan: Plan,
        probes: Probes,
        world: Arc<World>,
        drains: &Drains,
        earlier: Option<&Self>,
        control: &Control,
    ) -> Self {
        let Plan { config, catalog, policies, forward, hosts, .. } = plan;
        let (mut services, mut by_name) = (Vec::<Watched>::new(), HashMap::<_, usize>::new());
        let gauges = Arc::new(Gauges::of_sites(&config, &probes));
        let mut users = HashMap::<_, Vec<_>>::new();
        for (index, (config, (file, policies))) in
            config.model.services.iter().zip(policies).enumerate()
        {
            let figures = Figures::new(config, &probes, &gauges, &hosts);
            for id in figures.ids(config) {
                let users = users.entry(id).or_default();
                users.extend((users.last() != Some(&index)).then_some(index));
            }

            let name = config.name.to_string();
            let before = earlier.and_then(|deployment| deployment.get(&config.name));
            let tally =
                tally(config, before.map(|watched| &*watched.service), control.server.threads);
            let states = figures.states(&name, config, drains);
            let service = Arc::new(Service::new(
                Arc::clone(config),
                &states,
                policies,
                tally,
                Arc::clone(&world),
            ));
            if let Some(before) = before.filter(|it| it.service.config.has_same_endpoints(config)) {
                // Until the accounts have caught up, policies must not find every endpoint idle.
                let outlook = before.service.outlook.load_full();
                if !outlook.endpoints.is_empty() {
                    service.outlook.store(outlook);
                    service.publish(&states, service.policies());
                }
            }
            let course = Mutex::new(Course::after(before, config));
            let watched = Watched { name, service, file, figures, course };
            control.note_states(&watched, &states);
            services.push(watched);
            by_name.insert(config.name.clone(), index);
        }
        for old in earlier.iter().flat_map(|it| &*it.services).map(|it| &it.service) {
            let heir = by_name.get(&old.config.name).map(|&it| &services[it].service.tally);
            if !heir.is_some_and(|it| Arc::ptr_eq(it, &old.tally)) {
                control.history.note_departure(old);
            }
        }
        let mut snapshot = Snapshot {
            catalog,
            services: services.iter().map(|it| Arc::clone(&it.service)).collect(),
            world,
            udp_payload: config.model.settings.server.udp_payload,
            nsid: config.model.settings.server.nsid.as_bytes().into(),
            forward,
            cookies: cookies(&config, control),
            limiter: config.model.settings.rate_limit.as_ref().map(|settings| {
                Arc::new(Limiter::new(
                    settings,
                    config.model.settings.forward.as_ref().map_or(&[], |it| &it.allow),
                ))
            }),
            notices: Arc::new(Notices::new(&config.model, |_| Arc::default())),
            keyrings: config
                .model
                .zones
                .iter()
                .any(|it| it.is_signed)
                .then(|| Arc::clone(&control.safe.keyrings)),
            challenges: Arc::clone(&control.noticeboard.served),
            director: None,
            mirrors: Vec::new(),
            tiers: config
                .model
                .settings
                .subzones
                .iter()
                .filter_map(|it| zones::tier(&config, it))
                .collect(),
            partitions: control.fleet.get().and_then(|fleet| {
                Partitions::new(
                    &config.model,
                    &fleet.settings,
                    fleet.key,
                    earlier.and_then(|it| it.snapshot.partitions.as_deref()),
                )
            }),
        };
        reflecting::equip(&mut snapshot, &config, &control.office, earlier.map(|it| &*it.snapshot));
        let snapshot = Arc::new(snapshot);
        let (config, services, probes) = (Arc::new(config), Arc::new(services), Arc::new(probes));
        Self {
            config,
            snapshot,
            services,
            probes,
            hosts,
            gauges,
            by_name: Arc::new(by_name),
            users: Arc::new(users),
        }
    }

    /// The same but for one zone.
    pub(crate) fn with_zone(&self, zone: Zone, control: &Control) -> Self {
        let mut snapshot = (*self.snapshot).clone();
        snapshot.catalog.put(zone);
        reflecting::equip(&mut snapshot, &self.config, &control.office, Some(&self.snapshot));
        Self { snapshot: Arc::new(snapshot), ..self.clone() }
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
        self.figures.states(&self.name, &self.service.config, drains)
    }

    /// The same on two nodes only if an index means the same endpoint of the same service on both.
    pub(crate) fn layout(&self) -> u64 {
        let endpoints = self
            .service
            .config
            .pool
            .endpoints
            .iter()
            .map(|it| format!(" {} {:?}", it.address, it.spares));
        windrose_policy::Digest::of((self.name.clone() + &String::from_iter(endpoints)).as_bytes())
            .prefix()
    }

    /// Why the endpoint's last check failed.
    pub(crate) fn error(&self, endpoint: usize) -> Option<String> {
        let unresolved = self.figures.host(endpoint).and_then(|it| it.error());
        unresolved.or_else(|| self.figures.panels(endpoint).find_map(|panel| panel.verdict().error))
    }
}

/// Without secrets of their own they follow from one that outlasts a restart, and that a fleet shares.
fn cookies(config: &Config, control: &Control) -> Cookies {
    let Some(settings) = &config.model.settings.cookies else { return Cookies::default() };
    let shared = control.fleet.get().and_then(|it| it.settings.secret.clone());
    let own = shared.unwrap_or_else(|| Secret(control.token.clone().into())).derive("cookies");
    let secrets = settings
        .secrets
        .iter()
        .map(|it| &it.0[..])
        .chain(settings.secrets.is_empty().then_some(&own[..]));
    Cookies(secrets.filter_map(|it| it.first_chunk().copied()).collect())
}

/// Counters go on through a reload.
fn tally(config: &model::Service, earlier: Option<&Service>, cores: usize) -> Arc<Tally> {
    let mut tally = Tally::new(config.pool.endpoints.len(), cores);
    if let Some(earlier) = earlier {
        if earlier.config.has_same_endpoints(config) {
            return Arc::clone(&earlier.tally);
        }
        let before = &earlier.config.pool.endpoints;
        tally.inherit(&earlier.tally, |at| {
            before.iter().position(|it| it.is_same(&config.pool.endpoints[at]))
        });
    }
    Arc::new(tally)
}
