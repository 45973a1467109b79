//! Describes a service, its endpoints and their checks.

use windrose_api::{CheckStatus, EndpointStatus, ServiceStatus};
use windrose_health::Observation;
use windrose_publisher::ServiceRuntime;
use windrose_rollouts::RolloutManager;
use windrose_steer::{Eligibility, endpoint_eligibility};

pub(super) fn status(service: &ServiceRuntime, rollouts: &RolloutManager) -> ServiceStatus {
    let config = service.config();
    let counters = &service.served.counters;
    let states = service.states();
    let eligibility = endpoint_eligibility(config, &states);
    let service_load = service.served.load.load();

    let mut endpoints = Vec::new();
    for (index, (endpoint, state)) in config.pool.endpoints.iter().zip(states).enumerate() {
        let endpoint_load = service_load.endpoints.get(index).cloned().unwrap_or_default();
        endpoints.push(EndpointStatus {
            address: endpoint.address.to_string(),
            site: endpoint.site.as_ref().map(|site| site.name.clone()),
            weight: endpoint.weight,
            tier: endpoint.tier,
            fallback: endpoint.fallback,
            up: state.up,
            unmeasured: state.unmeasured,
            changing: state.changing,
            drained: state.drained,
            eligible: eligibility[index] == Eligibility::Eligible,
            load: state.load,
            utilisation: endpoint_load.combined_utilisation(&state),
            alarm: endpoint_load.alarm,
            assigned_demand: endpoint_load.assigned_demand,
            metrics: state.metrics.into_iter().collect(),
            checks: checks(service, index),
            error: service.health.error(index),
            answers: counters.answers(index),
        });
    }

    let policies = rollouts.describe(service);
    ServiceStatus { policies, fallback_answers: counters.fallbacks(), endpoints }
}

/// Returns each observer's latest result of each of an endpoint's checks.
fn checks(service: &ServiceRuntime, endpoint: usize) -> Vec<CheckStatus> {
    let mut results = Vec::new();
    // The name comes from the pool, because checks with other names may share one state.
    for (state, check) in service.health.checks(endpoint).zip(&service.config().pool.checks) {
        for observation in state.observations() {
            results.push(check_status(&check.name, &observation));
        }
    }
    results
}

fn check_status(check: &str, observation: &Observation) -> CheckStatus {
    let last_error = observation.last_error.as_deref();
    CheckStatus {
        check: check.into(),
        from: observation.observer_name().map(Into::into),
        up: observation.health.up,
        figure: observation.health.value,
        age_seconds: observation.measured_at.elapsed().as_millis() as f64 / 1000.0,
        stale: observation.is_stale,
        held: observation.is_held,
        last_error: last_error.map(|(_, error)| error.clone()),
        last_error_age_seconds: last_error.map(|(at, _)| at.elapsed().as_secs_f64()),
    }
}
