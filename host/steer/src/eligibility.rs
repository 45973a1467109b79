//! Which endpoints a policy gets to choose from. These are the host's guarantees.

use std::net::IpAddr;

use windrose_config::{Address, AllDown, Endpoint, Service};
use windrose_policy::Family;

/// What the control plane knows about an endpoint.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EndpointState {
    pub up: bool,
    /// Its last check disagrees with `up`.
    pub changing: bool,
    pub drained: bool,
    pub load: f64,
}

impl EndpointState {
    /// The state of an endpoint that has no check and is not drained.
    pub const UNCHECKED: Self = Self { up: true, changing: false, drained: false, load: 1.0 };
}

/// Whether an endpoint may be answered, or else why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Eligible,
    /// It is up, but waits behind a lower tier, behind endpoints that have weight, or for all
    /// others to be down.
    Standby,
    Down,
    Drained,
}

pub(crate) const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// A host name answers for both families.
pub(crate) fn serves(endpoint: &Endpoint, family: Family) -> bool {
    match endpoint.address {
        Address::Ip(ip) => IpAddr::is_ipv4(&ip) == (family == Family::Ipv4),
        Address::Host(_) => true,
    }
}

/// Whether any endpoint is a host name.
pub fn has_aliases(service: &Service) -> bool {
    service.endpoints.iter().any(|it| matches!(it.address, Address::Host(_)))
}

/// Which families have a pool. It follows from the configuration alone, so that a name's record
/// types depend neither on health nor on the client.
pub fn families(service: &Service) -> [bool; 2] {
    let is_host = |it: &Endpoint| matches!(it.address, Address::Host(_));
    let regular_hosts = service.endpoints.iter().any(|it| is_host(it) && !it.fallback);
    let [v4, v6] = FAMILIES.map(|family| {
        let mut addresses =
            service.endpoints.iter().filter(|it| !is_host(it) && serves(it, family));
        addresses.any(|it| regular_hosts || !it.fallback)
    });
    [v4 || !v6, v6]
}

/// The indices of a family's eligible endpoints, and whether the `all_down` rule chose them.
/// Each family is judged by itself: a client of one cannot use the other's endpoints.
pub(crate) fn eligible(
    service: &Service,
    states: &[EndpointState],
    family: Family,
) -> (Vec<usize>, bool) {
    let endpoints = &service.endpoints;
    let undrained = |keep: &dyn Fn(&Endpoint, &EndpointState) -> bool| -> Vec<usize> {
        let all = endpoints.iter().zip(states).enumerate();
        let kept =
            all.filter(|(_, (it, state))| serves(it, family) && !state.drained && keep(it, state));
        kept.map(|(index, _)| index).collect()
    };
    let mut chosen = undrained(&|it, state| !it.fallback && state.up);
    let all_down = chosen.is_empty();
    if all_down && service.all_down == AllDown::Fallback {
        chosen = undrained(&|it, _| it.fallback);
    }
    if chosen.is_empty() && service.all_down != AllDown::Servfail {
        chosen = undrained(&|it, _| !it.fallback);
    }
    let rank = |&index: &usize| (endpoints[index].tier, endpoints[index].weight == 0);
    let best = chosen.iter().map(rank).min();
    chosen.retain(|index| Some(rank(index)) == best);
    (chosen, all_down)
}

/// The standing of each of a service's endpoints.
pub fn standings(service: &Service, states: &[EndpointState]) -> Vec<Standing> {
    let ineligible = |state: &EndpointState| match state {
        EndpointState { drained: true, .. } => Standing::Drained,
        EndpointState { up: false, .. } => Standing::Down,
        _ => Standing::Standby,
    };
    let mut standings: Vec<_> = states.iter().map(ineligible).collect();
    for (family, _) in FAMILIES.into_iter().zip(families(service)).filter(|(_, exists)| *exists) {
        for index in eligible(service, states, family).0 {
            standings[index] = Standing::Eligible;
        }
    }
    standings
}
