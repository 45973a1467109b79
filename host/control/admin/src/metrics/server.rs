//! The metrics of the whole server: its queries, tasks, checks and changes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use windrose_answer::{Outcome, SharedState, WorkerCounters};
use windrose_dns::Rcode;
use windrose_forward::Forwarder;
use windrose_health::HealthMonitor;
use windrose_supervisor::Supervisor;

use super::record::{counter, counter_by_result, gauge};
use crate::handles::AdminHandles;

pub(super) fn record(handles: &AdminHandles, unauthorised_requests: u64) {
    let shared = handles.publisher.shared();
    record_workers(shared);
    record_outcomes(shared, handles.forwarding.forwarder());
    record_tasks(&handles.supervisor);
    record_checks(&handles.health);
    record_changes(handles);

    let help = "Requests to the API whose token was missing or wrong.";
    counter("windrose_unauthorised_requests_total", help, &[], unauthorised_requests);

    let version = env!("CARGO_PKG_VERSION");
    let io_backend = handles.lifecycle.io_backend().unwrap_or_default();
    let labels = [("version", &version.into()), ("io", &io_backend.into())];
    gauge("windrose_build_info", "The release, and the workers' I/O back end.", &labels, 1.0);
}

fn record_workers(shared: &SharedState) {
    let total =
        |name, help, read: fn(&WorkerCounters) -> u64| counter(name, help, &[], shared.total(read));
    total("windrose_queries_total", "Messages received.", WorkerCounters::queries);
    total("windrose_tcp_queries_total", "Messages received over TCP.", |worker| {
        worker.tcp_queries.get()
    });
    total("windrose_tcp_accepted_total", "TCP connections accepted.", |worker| {
        worker.tcp_accepted.get()
    });
    total("windrose_tcp_evicted_total", "TCP connections closed to make room.", |worker| {
        worker.tcp_evicted.get()
    });
    total("windrose_send_errors_total", "UDP replies that the kernel refused.", |worker| {
        worker.send_errors.get()
    });
    total("windrose_panics_total", "Queries lost to a bug in the server.", |worker| {
        worker.panics.get()
    });

    let closed = shared.total(|worker| worker.tcp_closed.get());
    let open = shared.total(|worker| worker.tcp_accepted.get()).saturating_sub(closed);
    gauge("windrose_tcp_connections", "Open TCP connections.", &[], open as f64);
}

fn record_outcomes(shared: &SharedState, forwarder: Option<&Forwarder>) {
    let mut by_rcode = BTreeMap::<String, u64>::new();
    for outcome in Outcome::ALL {
        let count = shared.total(|worker| worker.outcomes[outcome as usize].get());
        let labels = [("outcome", &outcome.label().into())];
        counter("windrose_outcomes_total", "Messages by how they were handled.", &labels, count);
        if let Some(rcode) = outcome.rcode() {
            *by_rcode.entry(rcode.to_string()).or_default() += count;
        }
    }

    for rcode in [Rcode::NoError, Rcode::ServFail, Rcode::NxDomain, Rcode::Refused] {
        let forwarded = forwarder
            .map_or(0, |forwarder| forwarder.counters.replies[rcode as usize].load(Relaxed));
        *by_rcode.entry(rcode.to_string()).or_default() += forwarded;
    }
    for (rcode, count) in by_rcode {
        let labels = [("rcode", &rcode.into())];
        counter("windrose_responses_total", "Replies by response code.", &labels, count);
    }
}

fn record_tasks(supervisor: &Supervisor) {
    for task in supervisor.tasks() {
        let labels = [("task", &task.name.into())];
        let is_up = task.error.is_none();
        gauge("windrose_task_up", "Whether a control task is running.", &labels, is_up.into());

        let help = "Times that a control task was restarted after a failure.";
        counter("windrose_task_restarts_total", help, &labels, task.restarts);
    }
}

fn record_checks(health: &HealthMonitor) {
    counter_by_result("windrose_checks_total", "Check attempts by result.", health.attempts());

    let lateness = health.lateness();
    let help = "Check attempts that started over half a second late.";
    counter("windrose_checks_late_total", help, &[], lateness.late_attempts);

    let help = "The longest recent delay in starting a check attempt.";
    gauge("windrose_check_lateness_seconds", help, &[], lateness.recent_max.as_secs_f64());
}

fn record_changes(handles: &AdminHandles) {
    counter_by_result("windrose_reloads_total", "Reloads by result.", handles.changes.reloads());

    let has_succeeded = handles.changes.reload_error().is_none();
    let help = "Whether the files were valid when they were last read.";
    gauge("windrose_last_reload_successful", help, &[], has_succeeded.into());

    let faults = handles.modules.runtime().faults();
    counter("windrose_policy_faults_total", "Calls into policies that failed.", &[], faults);

    let help = "The share of the room for policy instances that is in use. Loads are refused at 1.";
    gauge(
        "windrose_policy_capacity_used_ratio",
        help,
        &[],
        handles.modules.runtime().capacity_used(),
    );

    let help = "Trials that ended because the candidate kept failing.";
    counter(
        "windrose_automatic_rollbacks_total",
        help,
        &[],
        handles.rollouts.automatic_rollbacks(),
    );
}
