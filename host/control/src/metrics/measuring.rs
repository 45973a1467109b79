//! The metrics of sites, agents, latency and persistence.

use std::sync::atomic::Ordering::Relaxed;

use windrose_config::LatencyMethod;

use super::{count, measure};
use crate::Control;
use crate::deployment::Deployment;

impl Control {
    pub(super) fn record_measuring(&self, deployment: &Deployment) {
        for site in self.sites(deployment) {
            let label = ("site", &site.name.into());
            for agent in site.agents {
                let (labels, is_linked) =
                    ([label, ("key", &agent.key.into())], agent.linked_from.is_some());
                measure(
                    "windrose_agent_up",
                    "Whether an agent is linked.",
                    &labels,
                    is_linked.into(),
                );
            }
            let figures = [
                (
                    "windrose_site_loss_ratio",
                    "The share of pings to a site that are lost.",
                    site.loss,
                ),
                ("windrose_site_bandwidth", "The sum of a site's meters.", site.bandwidth),
            ];
            for (name, help, figure) in figures {
                figure.into_iter().for_each(|it| measure(name, help, &[label], it));
            }
        }
        for (name, method) in LatencyMethod::ALL {
            let (help, samples) =
                ("Round trips that sites have reported.", &self.latency_samples[method as usize]);
            count(
                "windrose_latency_samples_total",
                help,
                &[("method", &name.into())],
                samples.load(Relaxed),
            );
        }
        let help = "Times that sites were asked to probe a client group.";
        count("windrose_latency_requests_total", help, &[], self.surveys_ordered.load(Relaxed));
        let world = &deployment.snapshot.world;
        let groups = world.latencies().map_or(0, |it| it.groups());
        measure(
            "windrose_latency_groups",
            "Client groups in the table of latency.",
            &[],
            groups as f64,
        );
        let entries = world.persistence.as_ref().map_or(0, |it| it.entries());
        measure(
            "windrose_persist_entries",
            "Slots of the persistence table that have been used.",
            &[],
            entries as f64,
        );
    }
}
