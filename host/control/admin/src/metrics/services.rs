//! The metrics of services and their endpoints.

use std::collections::HashMap;

use windrose_model::{Address, Endpoint, SharedVec};
use windrose_policy::{FaultKind, Role};
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_steer::{BoundRule, EndpointState, TrialMode};

use super::page::Page;
use super::record::gauge;
use super::text::{Metric, SeriesWriter};

/// Writes one service's series of a metric.
type WriteSeries = fn(&ServiceRuntime, &mut SeriesWriter);

/// The metrics that have the label `service`, but not `endpoint`.
const BY_SERVICE: [(Metric, WriteSeries); 4] = [
    (
        Metric::gauge(
            "windrose_service_down",
            "1 while a service has no endpoint that is up and undrained.",
        ),
        down,
    ),
    (
        Metric::counter(
            "windrose_fallback_answers_total",
            "Answers that the server chose itself because a policy failed.",
        ),
        fallbacks,
    ),
    (
        Metric::counter(
            "windrose_service_faults_total",
            "Failed calls into a service's live policy.",
        ),
        faults,
    ),
    (
        Metric::gauge(
            "windrose_trial_share",
            "The share of client groups that a candidate answers.",
        ),
        trials,
    ),
];

/// The metrics that `endpoint_metrics = false` leaves out.
const BY_ENDPOINT: [(Metric, WriteSeries); 6] = [
    (
        Metric::counter(
            "windrose_answers_total",
            "Times that an endpoint was returned in an answer.",
        ),
        answers,
    ),
    (Metric::gauge("windrose_endpoint_up", "Whether an endpoint passes its checks."), up),
    (Metric::gauge("windrose_endpoint_drained", "Whether an endpoint is drained."), drained),
    (Metric::gauge("windrose_endpoint_load", "The load that policies get."), load),
    (
        Metric::gauge(
            "windrose_endpoint_alarm",
            "Whether an endpoint's utilisation is above the threshold.",
        ),
        alarm,
    ),
    (
        Metric::gauge(
            "windrose_endpoint_assigned_demand",
            "Requests a second that unexpired answers send to an endpoint.",
        ),
        assigned_demand,
    ),
];

/// Adds the metrics that have series for each service or endpoint.
pub(super) fn add_to(page: &mut Page, deployment: &Deployment) {
    let has_endpoints = deployment.settings().server.endpoint_metrics;
    let by_endpoint = BY_ENDPOINT.into_iter().filter(|_| has_endpoints);

    for (metric, write_series) in by_endpoint.chain(BY_SERVICE) {
        let services = deployment.services.clone();
        page.add_list(metric, services.len(), move |position, writer| {
            write_series(&services[position], writer);
        });
    }
}

/// Records how many services and endpoints are in each state.
pub(super) fn record_totals(services: &SharedVec<ServiceRuntime>) {
    let mut services_down = 0;
    let [mut up, mut down, mut drained] = [0_u32; 3];
    for service in services {
        let states = service.states();
        services_down += u32::from(is_down(service, &states));
        for (_, state) in without_fallbacks(service, &states) {
            match state {
                EndpointState { drained: true, .. } => drained += 1,
                EndpointState { up: true, .. } => up += 1,
                _ => down += 1,
            }
        }
    }

    let help = "Services, by whether they have an endpoint that is up and undrained.";
    for (state, count) in [("up", services.len() as u32 - services_down), ("down", services_down)] {
        gauge("windrose_services", help, &[("state", &state.into())], count.into());
    }
    let help = "The endpoints of all services, by state.";
    for (state, count) in [("up", up), ("down", down), ("drained", drained)] {
        gauge("windrose_endpoints", help, &[("state", &state.into())], count.into());
    }
}

fn is_down(service: &ServiceRuntime, states: &[EndpointState]) -> bool {
    let mut endpoints = without_fallbacks(service, states).peekable();
    endpoints.peek().is_some() && endpoints.all(|(_, state)| state.drained || !state.up)
}

fn down(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    if is_down(service, &service.states()) {
        writer.write(&[("service", &service.name)], 1);
    }
}

fn fallbacks(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    writer.write(&[("service", &service.name)], service.served.counters.fallbacks());
}

fn faults(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    let policies = service.served.policies();
    for binding in policies.live.iter().filter_map(BoundRule::binding) {
        for kind in FaultKind::ALL.into_iter().filter(|&kind| binding.faults(kind) > 0) {
            let labels = [
                ("service", &*service.name),
                ("role", binding.role().key()),
                ("kind", kind.label()),
            ];
            writer.write(&labels, binding.faults(kind));
        }
    }
}

fn trials(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    let policies = service.served.policies();
    for role in Role::ALL {
        let Some(trial) = policies.trial(role) else { continue };
        let (mode, share) = match trial.options.mode {
            TrialMode::Shadow => ("shadow", 0.0),
            TrialMode::Canary(percent) => ("canary", percent / 100.0),
        };
        writer.write(&[("service", &service.name), ("role", role.key()), ("mode", mode)], share);
    }
}

fn answers(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    // If an address is both an endpoint and the fallback, its counts add up.
    let endpoints = &service.config().pool.endpoints;
    let mut counts = HashMap::<&Address, u64>::new();
    for (index, endpoint) in endpoints.iter().enumerate() {
        *counts.entry(&endpoint.address).or_default() += service.served.counters.answers(index);
    }

    for endpoint in endpoints.iter() {
        if let Some(count) = counts.remove(&endpoint.address) {
            write_endpoint(writer, service, endpoint, count);
        }
    }
}

fn up(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    for (endpoint, state) in without_fallbacks(service, &service.states()) {
        write_endpoint(writer, service, endpoint, u8::from(state.up));
    }
}

fn drained(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    for (endpoint, state) in without_fallbacks(service, &service.states()) {
        write_endpoint(writer, service, endpoint, u8::from(state.drained));
    }
}

fn load(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    if !service.config().pool.checks.is_empty() {
        for (endpoint, state) in without_fallbacks(service, &service.states()) {
            write_endpoint(writer, service, endpoint, state.load);
        }
    }
}

fn alarm(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    for (endpoint, load) in without_fallbacks(service, &service.served.load.load().endpoints) {
        write_endpoint(writer, service, endpoint, u8::from(load.alarm));
    }
}

fn assigned_demand(service: &ServiceRuntime, writer: &mut SeriesWriter) {
    for (endpoint, load) in without_fallbacks(service, &service.served.load.load().endpoints) {
        if let Some(demand) = load.assigned_demand {
            write_endpoint(writer, service, endpoint, demand);
        }
    }
}

/// Pairs each endpoint but the fallback with its item of `values`.
fn without_fallbacks<'a, T>(
    service: &'a ServiceRuntime,
    values: &'a [T],
) -> impl Iterator<Item = (&'a Endpoint, &'a T)> {
    service.config().pool.endpoints.iter().zip(values).filter(|(endpoint, _)| !endpoint.fallback)
}

fn write_endpoint(
    writer: &mut SeriesWriter,
    service: &ServiceRuntime,
    endpoint: &Endpoint,
    value: impl std::fmt::Display,
) {
    writer.write(&[("service", &service.name), ("endpoint", &endpoint.address.to_string())], value);
}
