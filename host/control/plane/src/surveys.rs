//! Has the sites probe the resolvers that policies want figures for, and takes in what they find.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use windrose_clients::{Figure, Reach, Request};
use windrose_config::Config;
use windrose_model::Observers;
use windrose_probe::{Finding, Survey, Surveyor};

use crate::Control;

const ROUND: Duration = Duration::from_millis(50);

impl Control {
    pub(crate) async fn order_surveys(self: Arc<Self>) {
        let (own, mut tokens, mut last) = (Arc::new(Surveyor::default()), 0.0, Instant::now());
        loop {
            sleep(ROUND).await;
            let Ok(current) = self.current().await else { continue };
            let (config, world) = (&current.deployment.config, &current.deployment.snapshot.world);
            if !config.model.settings.latency.active {
                continue;
            }
            // Up to a second's worth may be saved up.
            let (rate, passed) = (
                config.model.settings.latency.rate,
                std::mem::replace(&mut last, Instant::now()).elapsed(),
            );
            tokens = f64::min(tokens + rate * passed.as_secs_f64(), rate.max(1.0));
            let fleet = self.fleet.get();
            let can_probe = |site: &str| {
                self.probes_from(config, site)
                    || fleet.is_some_and(|it| it.prober_at(site).is_some())
            };
            let survey = |site: String, order: Survey| match self.hub.surveyor(&site) {
                _ if is_home(config, &site) => {
                    drop(tokio::spawn(Arc::clone(&self).survey_here(Arc::clone(&own), site, order)))
                }
                Some(agent) => drop(agent.try_send(order)),
                None => {}
            };
            fleet
                .into_iter()
                .flat_map(|it| it.take_surveys())
                .for_each(|(site, order)| survey(site, order));

            for Request { address, is_listed, is_alone, sites } in
                world.take_requests(self.board.now(), tokens as usize, can_probe)
            {
                tokens -= 1.0;
                self.surveys_ordered.fetch_add(1, Relaxed);
                let (methods, refresh) = (
                    config.model.settings.latency.methods.clone(),
                    config.model.settings.latency.refresh,
                );
                let order = Survey { address, is_listed, is_alone, methods, refresh };
                for site in sites {
                    match fleet.filter(|_| !self.probes_from(config, &site)) {
                        Some(fleet) => fleet.order_survey(site, order.clone()),
                        None => survey(site, order.clone()),
                    }
                }
            }
        }
    }

    /// Whether this server, or an agent that is linked to it, probes from a site.
    pub(crate) fn probes_from(&self, config: &Config, site: &str) -> bool {
        is_home(config, site) || self.hub.surveyor(site).is_some()
    }

    async fn survey_here(self: Arc<Self>, surveyor: Arc<Surveyor>, site: String, order: Survey) {
        if let Some(finding) = surveyor.survey(order).await {
            self.record_finding(&site, finding);
        }
    }

    pub(crate) fn record_finding(&self, site: &str, finding: Finding) {
        let Finding { group, reach, microseconds, method, age_seconds } = finding;
        let world = &self.board.snapshot.load().world;
        let measured = world.seconds(self.board.now()).saturating_sub(age_seconds);
        let figure = Figure { microseconds, reach, measured };
        let (fleet, is_ours) =
            (self.fleet.get(), world.latencies().is_some_and(|it| it.record(group, site, figure)));
        if is_ours || fleet.is_some_and(|it| it.has_surveyed_for_another(group)) {
            method
                .into_iter()
                .for_each(|it| _ = self.latency_samples[it as usize].fetch_add(1, Relaxed));
            if reach != Reach::Nothing {
                self.history.note_latency(site, microseconds);
            }
            fleet.into_iter().for_each(|it| it.share_figure(group, site, figure));
        }
    }
}

fn is_home(config: &Config, site: &str) -> bool {
    let home = config.model.settings.server.site.as_deref();
    home == Some(site)
        && config
            .model
            .settings
            .sites
            .iter()
            .any(|it| it.name == site && Observers::of_site(it, home).server)
}
