//! Describes the running server.

use std::sync::Arc;

use windrose_answer::Counters;
use windrose_config::{Agent, Check, Site};
use windrose_dns::name;
use windrose_steer::{Standing, standings};

use crate::api::{
    AgentStatus, CheckStatus, EndpointStatus, ServiceStatus, SiteStatus, Status, ZoneStatus,
};
use crate::control::Current;
use crate::deployment::{Deployment, Watched};
use crate::panel::Opinion;
use crate::sites::Gauges;
use crate::{Control, Refusal, policy_status};

impl Control {
    pub(crate) async fn status(self: &Arc<Self>) -> Result<Status, Refusal> {
        let current = self.current().await?;
        let reload_error = self.reload_error.lock().await.clone();
        self.blocking(move |control| {
            let (now, Current { deployment, drains, .. }) = (control.board.now(), &current);
            let zones = deployment.snapshot.catalog.zones().map(|zone| ZoneStatus {
                name: name::to_text(zone.apex().name()),
                serial: zone.serial(),
                records: zone.records(),
            });
            let mut zones: Vec<_> = zones.collect();
            zones.sort_by(|a, b| a.name.cmp(&b.name));
            Status {
                version: env!("CARGO_PKG_VERSION").into(),
                config: control.config_path.display().to_string(),
                listen: control.server.listen.iter().map(ToString::to_string).collect(),
                threads: control.server.threads,
                io: control.io.get().copied().unwrap_or_default().into(),
                uptime_seconds: now / 1000,
                queries: control.board.total(Counters::queries),
                reload_error,
                fleet: control.fleet.get().map(|it| it.status(&current)),
                drained_sites: drains.sites.iter().cloned().collect(),
                zones,
                sites: control.sites(deployment),
                services: deployment.services.iter().map(|it| service(it, &current, now)).collect(),
            }
        })
        .await
    }

    pub(crate) fn sites(&self, deployment: &Deployment) -> Vec<SiteStatus> {
        let sites =
            deployment.config.sites.iter().map(|site| (site, deployment.gauges.get(&site.id)));
        let reflecting = |site: &Site| {
            let post =
                deployment.snapshot.director.as_ref()?.posts.get(site.id as usize)?.as_ref()?;
            Some(post.is_live.load(std::sync::atomic::Ordering::Relaxed))
        };
        let describe = |(site, gauges): (&Arc<Site>, Option<&Gauges>)| {
            let agent = |it: &Agent| AgentStatus {
                key: it.key.to_string(),
                linked: self.hub.peer(it.key).is_some(),
                linked_from: self.hub.peer(it.key).flatten(),
            };
            SiteStatus {
                name: site.name.clone(),
                agents: site.agents.iter().map(agent).collect(),
                loss: gauges.and_then(Gauges::loss),
                bandwidth: gauges.and_then(Gauges::bandwidth),
                max_bandwidth: site.max_bandwidth,
                reflecting: reflecting(site),
            }
        };
        sites
            .filter(|(site, gauges)| {
                !site.agents.is_empty() || gauges.is_some() || reflecting(site).is_some()
            })
            .map(describe)
            .collect()
    }
}

fn checks(watched: &Watched, endpoint: usize) -> Vec<CheckStatus> {
    let panels = watched.figures.panels(endpoint).zip(&watched.service.config.checks);
    let opinions =
        panels.flat_map(|(panel, check)| panel.opinions().into_iter().map(move |it| (it, check)));
    let describe = |(opinion, check): (Opinion, &Arc<Check>)| CheckStatus {
        check: check.name.clone(),
        from: opinion.place().map(Into::into),
        up: opinion.health.up,
        figure: opinion.health.figure,
        age_seconds: opinion.at.elapsed().as_millis() as f64 / 1000.0,
        stale: opinion.is_stale,
        held: opinion.is_held,
    };
    opinions.map(describe).collect()
}

fn service(watched: &Watched, current: &Current, now: u64) -> ServiceStatus {
    let (config, tally) = (&watched.service.config, &watched.service.tally);
    let states = watched.states(&current.drains);
    let standings = standings(config, &states);
    let outlook = watched.service.outlook.load();
    let endpoints =
        config.endpoints.iter().zip(states).enumerate().map(|(index, (endpoint, state))| {
            let burden = outlook.endpoints.get(index).cloned().unwrap_or_default();
            EndpointStatus {
                address: endpoint.address.to_string(),
                site: endpoint.site.as_ref().map(|site| site.name.clone()),
                weight: endpoint.weight,
                tier: endpoint.tier,
                fallback: endpoint.fallback,
                up: state.up,
                changing: state.changing,
                drained: state.drained,
                eligible: standings[index] == Standing::Eligible,
                load: state.load,
                utilisation: burden.utilisation_with(&state),
                alarm: burden.alarm,
                assigned_demand: burden.assigned,
                metrics: state.metrics.into_iter().collect(),
                checks: checks(watched, index),
                error: watched.error(index),
                answers: tally.answers(index),
            }
        });
    let policies = policy_status::describe(watched, &current.rollouts, now);
    ServiceStatus { policies, fallback_answers: tally.fallbacks(), endpoints: endpoints.collect() }
}
