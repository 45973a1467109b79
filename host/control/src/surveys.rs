//! Has the sites probe the resolvers that policies want figures for, and takes in what they find.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use windrose_clients::{Figure, Request};
use windrose_config::Observers;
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
            if !config.latency.active {
                continue;
            }
            // Up to a second's worth may be saved up.
            let (rate, passed) =
                (config.latency.rate, std::mem::replace(&mut last, Instant::now()).elapsed());
            tokens = f64::min(tokens + rate * passed.as_secs_f64(), rate.max(1.0));
            let home = config.server.site.as_deref();
            let home = config
                .sites
                .iter()
                .find(|it| Some(&*it.name) == home)
                .filter(|it| Observers::of_site(it, home).server);
            let is_home = |site: &str| home.is_some_and(|it| it.name == site);
            let can_probe = |site: &str| is_home(site) || self.hub.surveyor(site).is_some();

            for Request { address, is_listed, is_alone, sites } in
                world.take_requests(self.board.now(), tokens as usize, can_probe)
            {
                tokens -= 1.0;
                self.surveys_ordered.fetch_add(1, Relaxed);
                let (methods, refresh) = (config.latency.methods.clone(), config.latency.refresh);
                let order = Survey { address, is_listed, is_alone, methods, refresh };
                for site in sites {
                    if is_home(&site) {
                        tokio::spawn(Arc::clone(&self).survey_here(
                            Arc::clone(&own),
                            site,
                            order.clone(),
                        ));
                    } else if let Some(agent) = self.hub.surveyor(&site) {
                        drop(agent.try_send(order.clone()));
                    }
                }
            }
        }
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
        if world.latencies().is_some_and(|it| it.record(group, site, figure))
            && let Some(method) = method
        {
            self.latency_samples[method as usize].fetch_add(1, Relaxed);
        }
    }
}
