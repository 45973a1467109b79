//! The metrics of sites, agents, latency, demand and persistence.

use std::sync::atomic::Ordering::Relaxed;

use windrose_api::SiteStatus;
use windrose_client_data::LatencyCounts;
use windrose_model::LatencyMethod;
use windrose_publisher::Deployment;

use super::record::{counter, gauge};
use crate::handles::AdminHandles;
use crate::status::site::monitored_sites;

pub(super) fn record(handles: &AdminHandles, deployment: &Deployment) {
    for site in monitored_sites(&handles.agents, deployment) {
        record_site(site);
    }
    record_latency(handles.latency.counts());

    let groups = handles.accounting.groups();
    gauge("windrose_demand_groups", "Client groups whose demand is tracked.", &[], groups as f64);

    let client_db = &deployment.snapshot.client_db;
    let groups = client_db.latencies().map_or(0, |table| table.group_count());
    gauge("windrose_latency_groups", "Client groups in the latency table.", &[], groups as f64);

    let entries = client_db.affinity.as_ref().map_or(0, |table| table.entry_count());
    let help = "Slots of the persistence table that have been used.";
    gauge("windrose_persist_entries", help, &[], entries as f64);
}

fn record_site(status: SiteStatus) {
    let site = ("site", &status.name.into());
    for agent in status.agents {
        let labels = [site, ("key", &agent.key.into())];
        gauge("windrose_agent_up", "Whether an agent is connected.", &labels, agent.linked.into());
    }
    if let Some(loss) = status.loss {
        gauge(
            "windrose_site_loss_ratio",
            "The share of pings to a site that are lost.",
            &[site],
            loss,
        );
    }
    if let Some(bandwidth) = status.bandwidth {
        gauge("windrose_site_bandwidth", "The sum of a site's meters.", &[site], bandwidth);
    }
}

fn record_latency(counts: &LatencyCounts) {
    let record_samples = |method: &'static str, count| {
        let help = "RTT samples that sites have reported.";
        counter("windrose_latency_samples_total", help, &[("method", &method.into())], count);
    };
    for (name, method) in LatencyMethod::ALL {
        record_samples(name, counts.probe_samples[method as usize].load(Relaxed));
    }
    record_samples("reflect", counts.finished_reflections.load(Relaxed));

    let unfinished = counts.unfinished_reflections.load(Relaxed);
    let help = "Reflections that gave no sample.";
    counter("windrose_reflections_unfinished_total", help, &[], unfinished);

    let help = "Times that sites were asked to probe a client group.";
    counter("windrose_latency_requests_total", help, &[], counts.probe_requests.load(Relaxed));
}
