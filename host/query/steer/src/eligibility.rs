//! Determines which endpoints a policy may choose from. The host enforces these rules for every
//! policy.

use std::net::IpAddr;
use std::sync::Arc;

use windrose_model::{AllDown, Endpoint, Service};
use windrose_policy::Family;

const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// The control plane's current view of an endpoint.
#[derive(Clone, Debug, PartialEq)]
pub struct EndpointState {
    pub up: bool,
    /// Whether the latest check result disagrees with `up`.
    pub changing: bool,
    pub drained: bool,
    /// Whether it is down only because its checkers have stopped reporting.
    pub checkers_silent: bool,
    /// Whether it is not up only because a check has never had a result.
    pub unmeasured: bool,
    pub load: f64,
    pub loss: Option<f64>,
    pub utilisation: Option<f64>,
    pub metrics: Vec<(String, f64)>,
    /// One bit per spare address, set if that address fails its own checks.
    pub failing_spares: u128,
    /// The addresses of a flattened host name.
    pub resolved: Option<Arc<ResolvedHost>>,
}

/// The addresses that a host name resolved to.
#[derive(Debug, Default, PartialEq)]
pub struct ResolvedHost {
    pub addresses: Vec<IpAddr>,
    pub ttl: u32,
}

impl ResolvedHost {
    pub(crate) fn addresses_of(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        let wants_ipv4 = family == Family::Ipv4;
        self.addresses.iter().copied().filter(move |address| address.is_ipv4() == wants_ipv4)
    }
}

impl EndpointState {
    /// The state of an endpoint that has no checks and is not drained.
    pub const UNCHECKED: Self = Self {
        up: true,
        changing: false,
        drained: false,
        checkers_silent: false,
        unmeasured: false,
        load: 1.0,
        loss: None,
        utilisation: None,
        metrics: Vec::new(),
        failing_spares: 0,
        resolved: None,
    };

    /// Returns whether the spare address with this index may be used in answers.
    #[inline]
    pub fn can_use_spare(&self, index: u8) -> bool {
        self.up && !self.drained && self.failing_spares.unbounded_shr(index.into()) & 1 == 0
    }
}

/// Whether an endpoint may be used in answers, or why it may not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Eligibility {
    Eligible,
    /// The endpoint is up but not needed: a lower tier is up, it has weight 0 and others do not,
    /// or it is a fallback.
    Standby,
    Down,
    Drained,
}

/// The eligible endpoints of one address family.
pub(crate) struct EligibleSet {
    /// Indices into the service's endpoints.
    pub(crate) indices: Vec<usize>,
    /// Whether no regular endpoint is up, so that the `all_down` rule applied.
    pub(crate) all_down: bool,
}

/// Returns whether the endpoint is an IP address of this family.
pub(crate) fn is_address_of(endpoint: &Endpoint, family: Family) -> bool {
    endpoint.is_ip(family == Family::Ipv4)
}

/// Returns whether the endpoint can answer for this family. A CNAME answers for both.
pub(crate) fn serves_family(endpoint: &Endpoint, state: &EndpointState, family: Family) -> bool {
    match &state.resolved {
        Some(resolved) => resolved.addresses_of(family).next().is_some(),
        None => endpoint.is_host() || is_address_of(endpoint, family),
    }
}

/// Returns whether any endpoint is answered as a CNAME.
pub fn has_aliases(service: &Service) -> bool {
    !service.is_flattened && service.pool.endpoints.iter().any(Endpoint::is_host)
}

/// Returns whether each [`Family`] is steered. This depends only on the configuration, so that a
/// name's record types vary with neither health nor the client.
pub fn families(service: &Service) -> [bool; 2] {
    if service.is_flattened {
        return [true; 2];
    }

    let endpoints = &service.pool.endpoints;
    let has_regular_host =
        endpoints.iter().any(|endpoint| endpoint.is_host() && !endpoint.fallback);
    let [has_ipv4, has_ipv6] = FAMILIES.map(|family| {
        let mut addresses = endpoints.iter().filter(|endpoint| is_address_of(endpoint, family));
        addresses.any(|endpoint| has_regular_host || !endpoint.fallback)
    });

    // A service with only host names uses the IPv4 pool.
    [has_ipv4 || !has_ipv6, has_ipv6]
}

/// Returns the address families that are steered.
pub(crate) fn steered_families(service: &Service) -> impl Iterator<Item = Family> {
    let is_steered = families(service);
    FAMILIES.into_iter().filter(move |&family| is_steered[family as usize])
}

/// Finds the eligible endpoints of one family. Families are evaluated separately, because a
/// client of one cannot use the other's endpoints.
pub(crate) fn eligible(service: &Service, states: &[EndpointState], family: Family) -> EligibleSet {
    let endpoints = &service.pool.endpoints;
    // Lower ranks are preferred.
    let rank = |endpoint: &Endpoint| (endpoint.tier, endpoint.weight == 0);
    let is_regular_and_up =
        |endpoint: &Endpoint, state: &EndpointState| !endpoint.fallback && state.up;

    // A resolver uses a CNAME for both families, so a host name is ranked against the addresses
    // of both.
    let best_rank_overall = endpoints
        .iter()
        .zip(states)
        .filter(|(endpoint, state)| is_regular_and_up(endpoint, state) && !state.drained)
        .map(|(endpoint, _)| rank(endpoint))
        .min();
    let is_usable = |endpoint: &Endpoint, state: &EndpointState| match best_rank_overall {
        Some(best_rank) if endpoint.is_host() && !service.is_flattened => {
            is_regular_and_up(endpoint, state) && rank(endpoint) == best_rank
        }
        _ => serves_family(endpoint, state, family),
    };
    let select = |predicate: &dyn Fn(&Endpoint, &EndpointState) -> bool| -> Vec<usize> {
        endpoints
            .iter()
            .zip(states)
            .enumerate()
            .filter(|(_, (endpoint, state))| {
                is_usable(endpoint, state) && !state.drained && predicate(endpoint, state)
            })
            .map(|(index, _)| index)
            .collect()
    };

    let mut indices = select(&is_regular_and_up);
    // That we have not been able to check an endpoint is no reason to give up on it.
    if indices.is_empty() {
        indices = select(&|endpoint, state| !endpoint.fallback && state.unmeasured);
    }
    let all_down = indices.is_empty();
    if all_down && service.pool.all_down == AllDown::Fallback {
        indices = select(&|endpoint, _| endpoint.fallback);
    }
    // Missing reports may mean that this server is cut off from the agents, which must not stop
    // it from answering.
    if indices.is_empty() {
        indices = select(&|endpoint, state| !endpoint.fallback && state.checkers_silent);
    }
    if indices.is_empty() && service.pool.all_down != AllDown::Servfail {
        indices = select(&|endpoint, _| !endpoint.fallback);
    }

    let best_rank = indices.iter().map(|&index| rank(&endpoints[index])).min();
    indices.retain(|&index| Some(rank(&endpoints[index])) == best_rank);
    EligibleSet { indices, all_down }
}

/// Returns the eligibility of each of a service's endpoints.
pub fn endpoint_eligibility(service: &Service, states: &[EndpointState]) -> Vec<Eligibility> {
    let when_ineligible = |state: &EndpointState| match state {
        EndpointState { drained: true, .. } => Eligibility::Drained,
        EndpointState { up: false, .. } => Eligibility::Down,
        _ => Eligibility::Standby,
    };
    let mut eligibility: Vec<_> = states.iter().map(when_ineligible).collect();

    for family in steered_families(service) {
        for index in eligible(service, states, family).indices {
            eligibility[index] = Eligibility::Eligible;
        }
    }
    eligibility
}

/// Returns whether each endpoint is eligible for `family`, with an explanation for the operator.
pub fn explain_eligibility(
    service: &Service,
    states: &[EndpointState],
    family: Family,
) -> Vec<(bool, String)> {
    let EligibleSet { indices, all_down } = eligible(service, states, family);
    let active_tier = indices.first().map(|&index| service.pool.endpoints[index].tier);

    let explain = |(index, (endpoint, state)): (usize, (&Endpoint, &EndpointState))| {
        if indices.contains(&index) {
            (true, why_eligible(service, endpoint, state, all_down).into())
        } else {
            (false, why_ineligible(endpoint, state, family, active_tier))
        }
    };
    service.pool.endpoints.iter().zip(states).enumerate().map(explain).collect()
}

fn why_eligible(
    service: &Service,
    endpoint: &Endpoint,
    state: &EndpointState,
    all_down: bool,
) -> &'static str {
    if endpoint.fallback {
        "a fallback, and no other endpoint is available"
    } else if state.unmeasured {
        "not checked yet, and no other endpoint is known to be up"
    } else if state.checkers_silent {
        "no recent check results, and no other endpoint is known to be up"
    } else if all_down {
        "down, but so are all others"
    } else if service.pool.checks.is_empty() {
        "not checked, so assumed to be up"
    } else {
        "up"
    }
}

fn why_ineligible(
    endpoint: &Endpoint,
    state: &EndpointState,
    family: Family,
    active_tier: Option<u32>,
) -> String {
    if !serves_family(endpoint, state, family) {
        "of the other address family".into()
    } else if state.drained {
        "drained".into()
    } else if endpoint.fallback {
        "a fallback, which is not needed".into()
    } else if state.unmeasured {
        "not checked yet, behind those that are known to be up".into()
    } else if !state.up {
        "down".into()
    } else if let Some(tier) = active_tier.filter(|&tier| tier < endpoint.tier) {
        format!("in tier {}, behind tier {tier}", endpoint.tier)
    } else if endpoint.weight == 0 {
        "of weight 0, behind those with weight".into()
    } else {
        "a host name, behind addresses of the other family".into()
    }
}
