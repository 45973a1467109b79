//! Renders the cores' counters for Prometheus.
//!
//! Each scrape fills a recorder of its own. Between scrapes the series then take no memory, and
//! a service that has left the configuration leaves the page too.

mod fleet;
mod forwarding;
mod measuring;
mod recording;
mod zones;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use metrics::{Label, SharedString, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;
use windrose_answer::{Counters, Outcome};
use windrose_dns::Rcode;
use windrose_policy::{FaultKind, Role};
use windrose_steer::{Decider, Mode};

use crate::Control;
use crate::api::CacheStatus;
use crate::control::Current;
use crate::deployment::Watched;
use crate::drains::Drains;

type Labels<'a> = &'a [(&'static str, &'a SharedString)];

/// Services recorded at a time. A recorder takes several times the memory of its text, so a
/// large configuration is rendered in parts.
const SERVICES_A_PART: usize = 256;

/// Each metric of a service, with the function that records it.
type Family = fn(&Watched, &SharedString, &Drains);
const FAMILIES: [Family; 7] = [answers, up, drained, load, fallbacks, faults, trials];

impl Control {
    pub(crate) fn render_metrics(
        &self,
        current: Option<&Current>,
        reload_ok: bool,
        cache: Option<CacheStatus>,
    ) -> String {
        let mut page = render(|| self.record_server(reload_ok));
        page += &render(|| self.record_logs());
        page += &render(|| {
            self.forwarder
                .get()
                .zip(cache)
                .into_iter()
                .for_each(|(it, status)| forwarding::record(it, &status))
        });
        let Some(current @ Current { deployment, drains, .. }) = current else { return page };
        page += &render(|| self.record_measuring(deployment));
        page += &render(|| self.record_fleet(current));
        page += &render(|| self.record_zones(deployment));
        for family in FAMILIES {
            let start = page.len();
            for services in deployment.services.chunks(SERVICES_A_PART) {
                let part = render(|| {
                    for watched in services {
                        family(
                            watched,
                            &SharedString::from_shared(watched.name.as_str().into()),
                            drains,
                        );
                    }
                });
                // A metric's HELP and TYPE lines may stand only once.
                let is_first = page.len() == start;
                let lines = part
                    .lines()
                    .filter(|line| !line.is_empty() && (is_first || !line.starts_with('#')));
                page.extend(lines.flat_map(|line| [line, "\n"]));
            }
        }
        page
    }

    fn record_server(&self, reload_ok: bool) {
        let total = |pick: fn(&Counters) -> u64| self.board.total(pick);
        let totals = [
            ("windrose_queries_total", "Messages received.", total(Counters::queries)),
            (
                "windrose_tcp_queries_total",
                "Messages received over TCP.",
                total(|it| it.tcp_queries.get()),
            ),
            (
                "windrose_tcp_accepted_total",
                "TCP connections accepted.",
                total(|it| it.tcp_accepted.get()),
            ),
            (
                "windrose_tcp_evicted_total",
                "TCP connections closed to make room.",
                total(|it| it.tcp_evicted.get()),
            ),
            (
                "windrose_send_errors_total",
                "UDP replies that the kernel refused.",
                total(|it| it.send_errors.get()),
            ),
            (
                "windrose_panics_total",
                "Queries lost to a bug in the server.",
                total(|it| it.panics.get()),
            ),
            (
                "windrose_policy_faults_total",
                "Calls into policies that failed.",
                self.modules.runtime.faults(),
            ),
            (
                "windrose_automatic_rollbacks_total",
                "Trials that ended because the candidate kept failing.",
                self.automatic_rollbacks.load(Relaxed),
            ),
        ];
        totals.into_iter().for_each(|(name, help, value)| count(name, help, &[], value));

        let mut by_rcode = BTreeMap::new();
        for outcome in Outcome::ALL {
            let value = self.board.total(|it| it.outcomes[outcome as usize].get());
            count(
                "windrose_outcomes_total",
                "Messages by how they ended.",
                &[("outcome", &outcome.label().into())],
                value,
            );
            outcome
                .rcode()
                .into_iter()
                .for_each(|rcode| *by_rcode.entry(rcode.to_string()).or_default() += value);
        }
        for rcode in [Rcode::NoError, Rcode::ServFail, Rcode::NxDomain, Rcode::Refused] {
            let forwarded = self
                .forwarder
                .get()
                .map_or(0, |it| it.counts.replies[rcode as usize].load(Relaxed));
            *by_rcode.entry(rcode.to_string()).or_default() += forwarded;
        }
        for (rcode, value) in by_rcode {
            count(
                "windrose_responses_total",
                "Replies by response code.",
                &[("rcode", &rcode.into())],
                value,
            );
        }
        let results = [
            ("windrose_reloads_total", "Reloads by result.", [&self.reloads[0], &self.reloads[1]]),
            (
                "windrose_checks_total",
                "Check attempts by result.",
                [&self.news.passes, &self.news.failures],
            ),
        ];
        for (name, help, values) in results {
            for (result, value) in ["success", "failure"].into_iter().zip(values) {
                count(name, help, &[("result", &result.into())], value.load(Relaxed));
            }
        }

        let closed = total(|it| it.tcp_closed.get());
        let open = total(|it| it.tcp_accepted.get()).saturating_sub(closed);
        measure("windrose_tcp_connections", "Open TCP connections.", &[], open as f64);
        measure(
            "windrose_last_reload_successful",
            "Whether the files were good when last read.",
            &[],
            reload_ok.into(),
        );
        let (version, io) = (env!("CARGO_PKG_VERSION"), self.io.get().copied().unwrap_or_default());
        measure(
            "windrose_build_info",
            "The release, and how its cores wait.",
            &[("version", &version.into()), ("io", &io.into())],
            1.0,
        );
    }
}

fn answers(watched: &Watched, service: &SharedString, _: &Drains) {
    // An address may be an endpoint and a fallback too; its counts then add up.
    for (index, endpoint) in watched.service.config.pool.endpoints.iter().enumerate() {
        let labels = [("service", service), ("endpoint", &endpoint.address.to_string().into())];
        count(
            "windrose_answers_total",
            "Times that an endpoint was answered.",
            &labels,
            watched.service.tally.answers(index),
        );
    }
}

fn up(watched: &Watched, service: &SharedString, drains: &Drains) {
    let help = "Whether an endpoint passes its checks.";
    measure_endpoints("windrose_endpoint_up", help, watched, service, drains, |state| {
        state.up.into()
    });
}

fn drained(watched: &Watched, service: &SharedString, drains: &Drains) {
    let help = "Whether an endpoint is drained.";
    measure_endpoints("windrose_endpoint_drained", help, watched, service, drains, |state| {
        state.drained.into()
    });
}

fn load(watched: &Watched, service: &SharedString, drains: &Drains) {
    if !watched.service.config.pool.checks.is_empty() {
        let help = "The load figure that policies get.";
        measure_endpoints("windrose_endpoint_load", help, watched, service, drains, |state| {
            state.load
        });
    }
}

fn fallbacks(watched: &Watched, service: &SharedString, _: &Drains) {
    let help = "Answers that the host made because a policy could not.";
    count(
        "windrose_fallback_answers_total",
        help,
        &[("service", service)],
        watched.service.tally.fallbacks(),
    );
}

fn faults(watched: &Watched, service: &SharedString, _: &Drains) {
    let policies = watched.service.policies();
    for binding in policies.live.iter().filter_map(Decider::binding) {
        for kind in FaultKind::ALL.into_iter().filter(|&kind| binding.faults(kind) > 0) {
            let labels = [
                ("service", service),
                ("role", &binding.role().key().into()),
                ("kind", &kind.label().into()),
            ];
            let help = "Failed calls into a service's live policy.";
            count("windrose_service_faults_total", help, &labels, binding.faults(kind));
        }
    }
}

fn trials(watched: &Watched, service: &SharedString, _: &Drains) {
    let policies = watched.service.policies();
    for role in Role::ALL {
        let Some(trial) = policies.trial(role) else { continue };
        let (mode, share) = match trial.terms.mode {
            Mode::Shadow => ("shadow", 0.0),
            Mode::Canary(percent) => ("canary", percent / 100.0),
        };
        let labels = [("service", service), ("role", &role.key().into()), ("mode", &mode.into())];
        let help = "The share of client groups that a candidate answers.";
        measure("windrose_trial_share", help, &labels, share);
    }
}

fn measure_endpoints(
    name: &'static str,
    help: &'static str,
    watched: &Watched,
    service: &SharedString,
    drains: &Drains,
    value: fn(&windrose_steer::EndpointState) -> f64,
) {
    let endpoints = watched.service.config.pool.endpoints.iter().zip(watched.states(drains));
    for (endpoint, state) in endpoints.filter(|(endpoint, _)| !endpoint.fallback) {
        measure(
            name,
            help,
            &[("service", service), ("endpoint", &endpoint.address.to_string().into())],
            value(&state),
        );
    }
}

fn render(record: impl FnOnce()) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, record);
    recorder.handle().render()
}

fn count(name: &'static str, help: &'static str, labels: Labels, value: u64) {
    describe_counter!(name, help);
    counter!(name, to_labels(labels)).increment(value);
}

fn measure(name: &'static str, help: &'static str, labels: Labels, value: f64) {
    describe_gauge!(name, help);
    gauge!(name, to_labels(labels)).set(value);
}

fn to_labels(labels: Labels) -> Vec<Label> {
    labels.iter().map(|&(key, value)| Label::new(key, value.clone())).collect()
}
