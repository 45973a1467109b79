//! Which endpoints a policy gets to choose from. These are the host's guarantees.

use std::net::IpAddr;
use std::sync::Arc;

use windrose_model::{Address, AllDown, Endpoint, Service};
use windrose_policy::Family;

/// What the control plane knows about an endpoint.
#[derive(Clone, Debug, PartialEq)]
pub struct EndpointState {
    pub up: bool,
    /// Its last check disagrees with `up`.
    pub changing: bool,
    pub drained: bool,
    /// It is down only because those who check it have fallen silent.
    pub unheard: bool,
    pub load: f64,
    pub loss: Option<f64>,
    pub utilisation: Option<f64>,
    pub metrics: Vec<(String, f64)>,
    /// A bit for each of its spare addresses that fails its own checks.
    pub failing_spares: u128,
    /// For a host name that is answered as its addresses.
    pub resolved: Option<Arc<Resolved>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Resolved {
    pub addresses: Vec<IpAddr>,
    pub ttl: u32,
}

impl Resolved {
    pub(crate) fn of(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().copied().filter(move |it| it.is_ipv4() == (family == Family::Ipv4))
    }
}

impl EndpointState {
    /// Whether the spare address with this index may be answered.
    pub fn offers_spare(&self, index: u8) -> bool {
        self.up && !self.drained && self.failing_spares.unbounded_shr(index.into()) & 1 == 0
    }

    /// The state of an endpoint that has no check and is not drained.
    pub const UNCHECKED: Self = Self {
        up: true,
        changing: false,
        drained: false,
        unheard: false,
        load: 1.0,
        loss: None,
        utilisation: None,
        metrics: Vec::new(),
        failing_spares: 0,
        resolved: None,
    };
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

pub(crate) fn is_address_of(endpoint: &Endpoint, family: Family) -> bool {
    endpoint.is_ip(family == Family::Ipv4)
}

/// A CNAME answers for both families.
pub(crate) fn serves(endpoint: &Endpoint, state: &EndpointState, family: Family) -> bool {
    match &state.resolved {
        Some(resolved) => resolved.of(family).next().is_some(),
        None => endpoint.is_host() || is_address_of(endpoint, family),
    }
}

/// Whether any endpoint is answered as a CNAME.
pub fn has_aliases(service: &Service) -> bool {
    !service.is_flattened && service.pool.endpoints.iter().any(Endpoint::is_host)
}

/// Which families have a pool. It follows from the configuration alone, so that a name's record
/// types depend neither on health nor on the client.
pub fn families(service: &Service) -> [bool; 2] {
    if service.is_flattened {
        return [true; 2];
    }
    let regular_hosts = service.pool.endpoints.iter().any(|it| it.is_host() && !it.fallback);
    let [v4, v6] = FAMILIES.map(|family| {
        let mut addresses = service.pool.endpoints.iter().filter(|it| is_address_of(it, family));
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
    let endpoints = &service.pool.endpoints;
    let rank = |it: &Endpoint| (it.tier, it.weight == 0);
    // A resolver uses a CNAME for both families, so a host name waits for the addresses of both.
    let live = endpoints
        .iter()
        .zip(states)
        .filter(|(it, state)| !it.fallback && state.up && !state.drained);
    let best_of_all = live.map(|(it, _)| rank(it)).min();
    let is_due = |it: &Endpoint, state: &EndpointState| match (&it.address, best_of_all) {
        (Address::Host(_), Some(best)) if !service.is_flattened => {
            !it.fallback && state.up && rank(it) == best
        }
        _ => serves(it, state, family),
    };
    let undrained = |keep: &dyn Fn(&Endpoint, &EndpointState) -> bool| -> Vec<usize> {
        let all = endpoints.iter().zip(states).enumerate();
        let kept =
            all.filter(|(_, (it, state))| is_due(it, state) && !state.drained && keep(it, state));
        kept.map(|(index, _)| index).collect()
    };
    let mut chosen = undrained(&|it, state| !it.fallback && state.up);
    let all_down = chosen.is_empty();
    if all_down && service.pool.all_down == AllDown::Fallback {
        chosen = undrained(&|it, _| it.fallback);
    }
    // Silence may as well mean that we are cut off from the agents, which must not stop the answers.
    if chosen.is_empty() {
        chosen = undrained(&|it, state| !it.fallback && state.unheard);
    }
    if chosen.is_empty() && service.pool.all_down != AllDown::Servfail {
        chosen = undrained(&|it, _| !it.fallback);
    }
    let best = chosen.iter().map(|&index| rank(&endpoints[index])).min();
    chosen.retain(|&index| Some(rank(&endpoints[index])) == best);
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

/// For each endpoint, whether a query for `family` may be answered with it, and why, in words.
pub fn reasons(service: &Service, states: &[EndpointState], family: Family) -> Vec<(bool, String)> {
    let (chosen, all_down) = eligible(service, states, family);
    let tier = chosen.first().map(|&index| service.pool.endpoints[index].tier);
    let reason = |(index, (endpoint, state)): (usize, (&Endpoint, &EndpointState))| {
        let is_chosen = chosen.contains(&index);
        let reason = match () {
            _ if is_chosen && endpoint.fallback => "a fallback, and all others are out",
            _ if is_chosen && state.unheard => "not heard of, and no other is known to be up",
            _ if is_chosen && all_down => "down, but so are all others",
            _ if is_chosen && service.pool.checks.is_empty() => "not checked, so taken to be up",
            _ if is_chosen => "up",
            _ if !serves(endpoint, state, family) => "of the other address family",
            _ if state.drained => "drained",
            _ if endpoint.fallback => "a fallback, which is not needed",
            _ if !state.up => "down",
            _ => match tier.filter(|&tier| tier < endpoint.tier) {
                Some(tier) => {
                    return (false, format!("in tier {}, behind tier {tier}", endpoint.tier));
                }
                None if endpoint.weight == 0 => "of weight 0, behind those with weight",
                None => "a host name, behind addresses of the other family",
            },
        };
        (is_chosen, reason.into())
    };
    service.pool.endpoints.iter().zip(states).enumerate().map(reason).collect()
}
