//! Summarises one service.

use std::cmp::Reverse;

use windrose_api::{Condition, EndpointOut, EndpointShare, ServiceSummary};
use windrose_model::Endpoint;
use windrose_policy::Role;
use windrose_publisher::{LastChange, ServiceRuntime};
use windrose_rollouts::ratio;
use windrose_steer::{BoundRule, Eligibility, EndpointState, endpoint_eligibility};

/// How many endpoints each list in a summary has at most.
const MAX_LISTED_ENDPOINTS: usize = 10;

pub(super) fn condition(
    service: &ServiceRuntime,
    states: &[EndpointState],
    now_ms: u64,
) -> Condition {
    let regular = || regular_endpoints(service, states).map(|index| &states[index]);
    if !regular().any(is_in_service) {
        Condition::Down
    } else if regular().any(|state| !state.up && !state.drained) || fault(service, now_ms).is_some()
    {
        Condition::Degraded
    } else if regular().any(|state| state.drained) {
        Condition::Drained
    } else {
        Condition::Healthy
    }
}

pub(super) fn summary(service: &ServiceRuntime, now_ms: u64) -> ServiceSummary {
    let states = service.states();
    let (in_service, out): (Vec<usize>, Vec<usize>) =
        regular_endpoints(service, &states).partition(|&index| is_in_service(&states[index]));
    let describe_out = |&index: &usize| {
        let endpoint = &service.config().pool.endpoints[index];
        EndpointOut {
            address: endpoint.address.to_string(),
            site: site_name(endpoint),
            drained: states[index].drained,
            error: service.health.error(index),
        }
    };

    let policies = service.served.policies();
    let select = policies.live(Role::Select).binding().map(|binding| binding.name().into());
    let last_change = service.last_change();
    ServiceSummary {
        name: service.name.clone(),
        condition: condition(service, &states, now_ms),
        select: select.unwrap_or_default(),
        is_on_trial: Role::ALL.into_iter().any(|role| policies.trial(role).is_some()),
        fault: fault(service, now_ms),
        endpoints: in_service.len() + out.len(),
        in_service: in_service.len(),
        replies: service.served.counters.replies(),
        out: out.iter().take(MAX_LISTED_ENDPOINTS).map(describe_out).collect(),
        changed: last_change.as_ref().map(|change| change.unix_ms),
        shares: shares(service, &states, last_change.as_ref()),
    }
}

/// Returns the busiest eligible endpoints, with their shares of the answers since the last change.
fn shares(
    service: &ServiceRuntime,
    states: &[EndpointState],
    last_change: Option<&LastChange>,
) -> Vec<EndpointShare> {
    let config = service.config();
    let mut answers = Vec::new();
    for (index, eligibility) in endpoint_eligibility(config, states).into_iter().enumerate() {
        if eligibility == Eligibility::Eligible {
            let before = last_change.map_or(0, |change| change.answers[index]);
            let count = service.served.counters.answers(index).saturating_sub(before);
            answers.push((&config.pool.endpoints[index], count));
        }
    }
    answers.sort_by_key(|&(_, count)| Reverse(count));

    let total: u64 = answers.iter().map(|&(_, count)| count).sum();
    let busiest = answers.into_iter().take(MAX_LISTED_ENDPOINTS);
    let shares = busiest.map(|(endpoint, count)| EndpointShare {
        address: endpoint.address.to_string(),
        site: site_name(endpoint),
        share: ratio(count, total),
    });
    shares.collect()
}

/// Says why one of the live policies is suspended, if one is.
fn fault(service: &ServiceRuntime, now_ms: u64) -> Option<String> {
    let policies = service.served.policies();
    let mut bindings = policies.live.iter().filter_map(BoundRule::binding);
    let suspended = bindings.find(|binding| binding.is_in_backoff(now_ms))?;
    Some(format!("{}: {}", suspended.name(), suspended.last_fault().unwrap_or_default()))
}

/// Returns the indices of the endpoints that are not the fallback.
fn regular_endpoints(
    service: &ServiceRuntime,
    states: &[EndpointState],
) -> impl Iterator<Item = usize> {
    let endpoints = &service.config().pool.endpoints;
    (0..states.len()).filter(move |&index| !endpoints[index].fallback)
}

fn is_in_service(state: &EndpointState) -> bool {
    state.up && !state.drained
}

fn site_name(endpoint: &Endpoint) -> Option<String> {
    endpoint.site.as_ref().map(|site| site.name.clone())
}
