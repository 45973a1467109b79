//! The metrics of sites, agents, latency and persistence.

use std::sync::atomic::Ordering::Relaxed;

use windrose_model::LatencyMethod;

use super::{count, measure};
use crate::Control;
use crate::deployment::Deployment;

const SAMPLES_HELP: &str = "Round trips that sites have reported.";

impl Control {
    pub(super) fn record_measuring(&self, deployment: &Deployment) {
        for site in self.sites(deployment) {
            let label = ("site", &site.name.into());
            for agent in site.agents {
                let (labels, is_linked) = ([label, ("key", &agent.key.into())], agent.linked);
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
            let samples = &self.latency_samples[method as usize];
            count(
                "windrose_latency_samples_total",
                SAMPLES_HELP,
                &[("method", &name.into())],
                samples.load(Relaxed),
            );
        }
        let [finished, unfinished] = self.reflections.each_ref().map(|it| it.load(Relaxed));
        count(
            "windrose_latency_samples_total",
            SAMPLES_HELP,
            &[("method", &"reflect".into())],
            finished,
        );
        count(
            "windrose_reflections_unfinished_total",
            "Reflections that gave no sample.",
            &[],
            unfinished,
        );
        let help = "Times that sites were asked to probe a client group.";
        count("windrose_latency_requests_total", help, &[], self.surveys_ordered.load(Relaxed));
        measure(
            "windrose_demand_groups",
            "Client groups in the demand accounts.",
            &[],
            self.demand_groups.load(Relaxed) as f64,
        );
        for watched in &*deployment.services {
            let outlook = watched.service.outlook.load();
            for (endpoint, burden) in watched
                .service
                .config
                .pool
                .endpoints
                .iter()
                .zip(&outlook.endpoints)
                .filter(|it| !it.0.fallback)
            {
                let labels = [
                    ("service", &watched.name.clone().into()),
                    ("endpoint", &endpoint.address.to_string().into()),
                ];
                measure(
                    "windrose_endpoint_alarm",
                    "Whether an endpoint's utilisation is above the threshold.",
                    &labels,
                    burden.alarm.into(),
                );
                let help = "Requests a second that unexpired answers send to an endpoint.";
                burden
                    .assigned
                    .into_iter()
                    .for_each(|it| measure("windrose_endpoint_assigned_demand", help, &labels, it));
            }
        }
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
