//! The eligible endpoints of one address family, prepared for decisions.

use std::collections::BTreeMap;

use windrose_model::{Endpoint, Service};
use windrose_policy::{self as policy, Digest, Family, Location, Metric, Picks};

use crate::eligibility::{EligibleSet, eligible, serves_family};
use crate::{EndpointLoad, EndpointState, ServiceLoad};

/// The eligible endpoints of one family. A *position* refers to this pool, and an *index* to the
/// service's full list of endpoints.
pub(crate) struct Pool {
    /// The pool as policies see it.
    pub(crate) view: policy::Pool,
    /// The index of the endpoint at each position.
    pub(crate) indices: Box<[u16]>,
    /// The most endpoints that one reply may contain.
    pub(crate) max_picks: u32,
}

impl Pool {
    /// Builds the pool, or returns `None` if no endpoint is eligible.
    pub(crate) fn new(
        service: &Service,
        states: &[EndpointState],
        load: &ServiceLoad,
        family: Family,
    ) -> Option<Self> {
        let EligibleSet { indices, all_down } = eligible(service, states, family);
        if indices.is_empty() {
            return None;
        }

        let endpoints = &service.pool.endpoints;
        let no_load = EndpointLoad::default();
        let view_at = |&index: &usize| {
            let endpoint_load = load.endpoints.get(index).unwrap_or(&no_load);
            endpoint_view(&endpoints[index], &states[index], endpoint_load)
        };
        let count_regular = |predicate: fn(&EndpointState) -> bool| {
            let matching = endpoints.iter().zip(states).filter(|(endpoint, state)| {
                serves_family(endpoint, state, family) && !endpoint.fallback && predicate(state)
            });
            matching.count() as u32
        };
        let view = policy::Pool {
            endpoints: indices.iter().map(view_at).collect(),
            down: count_regular(|state| !state.drained && !state.up),
            changing: count_regular(|state| !state.drained && state.changing),
            drained: count_regular(|state| state.drained),
            all_down,
            metrics: site_counts(service).chain(to_metrics(&load.metrics)).collect(),
        };

        Some(Self {
            view,
            max_picks: service.steering.answers.min(indices.len() as u32),
            indices: indices.into_iter().map(|index| index as u16).collect(),
        })
    }

    /// Returns the positions of the endpoints at a site, or all positions if `site_id` is `None`.
    pub(crate) fn positions_at(&self, site_id: Option<u32>) -> impl Iterator<Item = u16> + Clone {
        let is_at_site = move |endpoint: &policy::Endpoint| {
            site_id.is_none() || endpoint.site.as_ref().map(|site| site.id) == site_id
        };
        (0..)
            .zip(&self.view.endpoints)
            .filter(move |(_, endpoint)| is_at_site(endpoint))
            .map(|(position, _)| position)
    }

    /// Replaces each position in `picks` with its index.
    #[inline]
    pub(crate) fn to_indices(&self, picks: &mut Picks) {
        for pick in picks {
            *pick = self.indices[usize::from(*pick)];
        }
    }

    /// Picks positions without a policy, by weighted random sampling without replacement.
    /// `site_id` restricts the picks to one site.
    #[cold]
    pub(crate) fn pick_by_weight(
        &self,
        site_id: Option<u32>,
        rng: &mut fastrand::Rng,
        picks: &mut Picks,
    ) {
        let weight = |position: u16| u64::from(self.view.endpoints[usize::from(position)].weight);
        let positions = self.positions_at(site_id);
        let mut remaining_weight: u64 = positions.clone().map(weight).sum();

        picks.clear();
        while picks.len() < self.max_picks as usize && !picks.is_full() && remaining_weight > 0 {
            let threshold = rng.u64(..remaining_weight);
            let mut cumulative_weight = 0;
            let mut unpicked = positions.clone().filter(|position| !picks.contains(position));
            let picked = unpicked.find(|&position| {
                cumulative_weight += weight(position);
                cumulative_weight > threshold
            });

            let Some(position) = picked else { break };
            remaining_weight -= weight(position);
            picks.push(position);
        }
    }
}

/// Counts the configured endpoints at each site. A policy can then tell a site that is
/// unavailable from one that the service does not use.
fn site_counts(service: &Service) -> impl Iterator<Item = Metric> {
    let mut counts = BTreeMap::new();
    for site in service.pool.endpoints.iter().filter_map(|endpoint| endpoint.site.as_ref()) {
        *counts.entry(&site.name).or_insert(0.0) += 1.0;
    }
    counts.into_iter().map(|(name, value)| Metric { name: format!("site.{name}"), value })
}

fn to_metrics<S: AsRef<str>>(values: &[(S, f64)]) -> impl Iterator<Item = Metric> {
    values.iter().map(|(name, value)| Metric { name: name.as_ref().into(), value: *value })
}

/// Describes an endpoint as policies see it.
fn endpoint_view(
    endpoint: &Endpoint,
    state: &EndpointState,
    load: &EndpointLoad,
) -> policy::Endpoint {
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
        utilisation: load.combined_utilisation(state),
        alarm: load.alarm,
        assigned_demand: load.assigned_demand,
        metrics: to_metrics(&state.metrics).chain(to_metrics(&load.metrics)).collect(),
    }
}
