//! One family of a service, made ready for decisions.

use std::collections::BTreeMap;

use windrose_model::{Endpoint, Service};
use windrose_policy::{self as policy, Digest, Family, Location, Metric, Picks};

use crate::eligibility::{eligible, serves};
use crate::{Burden, EndpointState, Outlook};

pub(crate) struct Pool {
    /// What policies are given.
    pub(crate) view: policy::Pool,
    /// For each position in the view, the endpoint's index in the service.
    pub(crate) members: Box<[u16]>,
    /// How many picks a reply has room for.
    pub(crate) wanted: u32,
}

impl Pool {
    /// None if no endpoint is eligible.
    pub(crate) fn new(
        service: &Service,
        states: &[EndpointState],
        outlook: &Outlook,
        family: Family,
    ) -> Option<Self> {
        let (members, all_down) = eligible(service, states, family);
        if members.is_empty() {
            return None;
        }
        let count = |test: fn(&EndpointState) -> bool| {
            let all = service.pool.endpoints.iter().zip(states);
            all.filter(|(it, state)| serves(it, state, family) && !it.fallback && test(state))
                .count() as u32
        };
        let view = policy::Pool {
            endpoints: members
                .iter()
                .map(|&at| {
                    view(
                        &service.pool.endpoints[at],
                        &states[at],
                        outlook.endpoints.get(at).unwrap_or(&Burden::default()),
                    )
                })
                .collect(),
            down: count(|state| !state.drained && !state.up),
            changing: count(|state| !state.drained && state.changing),
            drained: count(|state| state.drained),
            all_down,
            metrics: site_counts(service).chain(named(&outlook.metrics)).collect(),
        };
        let wanted = service.steering.answers.min(members.len() as u32);
        Some(Self { view, members: members.into_iter().map(|at| at as u16).collect(), wanted })
    }

    /// The positions of the endpoints at the site with this id, or with none of all.
    pub(crate) fn positions_at(&self, site: Option<u32>) -> impl Iterator<Item = u16> + Clone {
        let is_there =
            move |it: &policy::Endpoint| site.is_none() || it.site.as_ref().map(|it| it.id) == site;
        (0..)
            .zip(&self.view.endpoints)
            .filter(move |(_, it)| is_there(it))
            .map(|(position, _)| position)
    }

    /// Turns positions in the pool into indices into the service.
    #[inline]
    pub(crate) fn to_indices(&self, picks: &mut Picks) {
        for pick in picks {
            *pick = self.members[usize::from(*pick)];
        }
    }

    /// The host's own choice: by weight and without repeats, at one site or at any.
    #[cold]
    pub(crate) fn pick_by_weight(
        &self,
        site: Option<u32>,
        random: &mut fastrand::Rng,
        picks: &mut Picks,
    ) {
        let weight = |position: u16| u64::from(self.view.endpoints[usize::from(position)].weight);
        let positions = self.positions_at(site);
        let mut left: u64 = positions.clone().map(weight).sum();
        picks.clear();
        while picks.len() < self.wanted as usize && !picks.is_full() && left > 0 {
            let (point, mut passed) = (random.u64(..left), 0);
            let mut unpicked = positions.clone().filter(|position| !picks.contains(position));
            let hit = unpicked.find(|&position| {
                passed += weight(position);
                passed > point
            });
            let Some(position) = hit else { break };
            left -= weight(position);
            picks.push(position);
        }
    }
}

/// Lets a policy tell a site that is out from one that the service does not have.
fn site_counts(service: &Service) -> impl Iterator<Item = Metric> {
    let mut counts = BTreeMap::new();
    for site in service.pool.endpoints.iter().filter_map(|it| it.site.as_ref()) {
        *counts.entry(&site.name).or_insert(0.0) += 1.0;
    }
    counts.into_iter().map(|(name, value)| Metric { name: format!("site.{name}"), value })
}

fn named<S: AsRef<str>>(figures: &[(S, f64)]) -> impl Iterator<Item = Metric> {
    figures.iter().map(|(name, value)| Metric { name: name.as_ref().into(), value: *value })
}

fn view(endpoint: &Endpoint, state: &EndpointState, burden: &Burden) -> policy::Endpoint {
    let address = endpoint.address.to_string();
    let site = endpoint.site.as_ref().map(|site| policy::Site {
        id: site.id,
        name: site.name.clone(),
        location: site.location.map(|[latitude, longitude]| Location { latitude, longitude }),
    });
    policy::Endpoint {
        key: Digest::of(address.as_bytes()).prefix(),
        address,
        site,
        weight: endpoint.weight.max(1),
        capacity: endpoint.capacity,
        load: state.load,
        loss: state.loss,
        cost: endpoint.cost,
        utilisation: burden.utilisation_with(state),
        alarm: burden.alarm,
        assigned_demand: burden.assigned,
        metrics: named(&state.metrics).chain(named(&burden.metrics)).collect(),
    }
}
