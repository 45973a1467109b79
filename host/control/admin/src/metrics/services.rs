//! The metrics that every service has.

use metrics::SharedString;
use windrose_model::SharedVec;
use windrose_policy::{FaultKind, Role};
use windrose_publisher::ServiceRuntime;
use windrose_steer::{BoundRule, EndpointState, TrialMode};

use super::record::{counter, gauge, render};

/// A recorder takes several times the memory of its text, so a large configuration is rendered
/// this many services at a time.
const SERVICES_PER_BATCH: usize = 256;

/// Records one metric of a service, which has the given `service` label.
type RecordMetric = fn(&ServiceRuntime, &SharedString);

const METRICS: [RecordMetric; 7] = [answers, up, drained, load, fallbacks, faults, trials];

/// Appends one metric after the other, because the series of a metric must stand together.
pub(super) fn append_to(page: &mut String, services: &SharedVec<ServiceRuntime>) {
    let services = Vec::from_iter(services);
    for record_metric in METRICS {
        let start = page.len();
        for batch in services.chunks(SERVICES_PER_BATCH) {
            let text = render(|| {
                for service in batch {
                    let label = SharedString::from_shared(service.name.as_str().into());
                    record_metric(service, &label);
                }
            });

            // A metric's HELP and TYPE lines may appear only once.
            let needs_comments = page.len() == start;
            for line in text.lines().filter(|line| !line.is_empty()) {
                if needs_comments || !line.starts_with('#') {
                    page.push_str(line);
                    page.push('\n');
                }
            }
        }
    }
}

fn answers(service: &ServiceRuntime, label: &SharedString) {
    // If an address is both an endpoint and the fallback, its counts add up.
    for (index, endpoint) in service.config().pool.endpoints.iter().enumerate() {
        let labels = [("service", label), ("endpoint", &endpoint.address.to_string().into())];
        let help = "Times that an endpoint was returned in an answer.";
        counter("windrose_answers_total", help, &labels, service.served.counters.answers(index));
    }
}

fn up(service: &ServiceRuntime, label: &SharedString) {
    let help = "Whether an endpoint passes its checks.";
    endpoint_gauges("windrose_endpoint_up", help, service, label, |state| state.up.into());
}

fn drained(service: &ServiceRuntime, label: &SharedString) {
    let help = "Whether an endpoint is drained.";
    endpoint_gauges("windrose_endpoint_drained", help, service, label, |state| {
        state.drained.into()
    });
}

fn load(service: &ServiceRuntime, label: &SharedString) {
    if !service.config().pool.checks.is_empty() {
        let help = "The load that policies get.";
        endpoint_gauges("windrose_endpoint_load", help, service, label, |state| state.load);
    }
}

fn fallbacks(service: &ServiceRuntime, label: &SharedString) {
    let help = "Answers that the server chose itself because a policy failed.";
    let count = service.served.counters.fallbacks();
    counter("windrose_fallback_answers_total", help, &[("service", label)], count);
}

fn faults(service: &ServiceRuntime, label: &SharedString) {
    let policies = service.served.policies();
    for binding in policies.live.iter().filter_map(BoundRule::binding) {
        for kind in FaultKind::ALL.into_iter().filter(|&kind| binding.faults(kind) > 0) {
            let labels = [
                ("service", label),
                ("role", &binding.role().key().into()),
                ("kind", &kind.label().into()),
            ];
            let help = "Failed calls into a service's live policy.";
            counter("windrose_service_faults_total", help, &labels, binding.faults(kind));
        }
    }
}

fn trials(service: &ServiceRuntime, label: &SharedString) {
    let policies = service.served.policies();
    for role in Role::ALL {
        let Some(trial) = policies.trial(role) else { continue };
        let (mode, share) = match trial.options.mode {
            TrialMode::Shadow => ("shadow", 0.0),
            TrialMode::Canary(percent) => ("canary", percent / 100.0),
        };
        let labels = [("service", label), ("role", &role.key().into()), ("mode", &mode.into())];
        let help = "The share of client groups that a candidate answers.";
        gauge("windrose_trial_share", help, &labels, share);
    }
}

/// Sets a gauge for each endpoint but the fallback.
fn endpoint_gauges(
    name: &'static str,
    help: &'static str,
    service: &ServiceRuntime,
    label: &SharedString,
    value: fn(&EndpointState) -> f64,
) {
    for (endpoint, state) in service.config().pool.endpoints.iter().zip(service.states()) {
        if !endpoint.fallback {
            let labels = [("service", label), ("endpoint", &endpoint.address.to_string().into())];
            gauge(name, help, &labels, value(&state));
        }
    }
}
