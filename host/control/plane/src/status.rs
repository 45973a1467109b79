//! Describes the running server.

use std::collections::HashMap;
use std::sync::Arc;

use windrose_answer::Counters;
use windrose_dns::name;
use windrose_model::{Agent, Check, Site};
use windrose_steer::{Standing, standings};

use crate::api::{
    AgentStatus, CheckStatus, EndpointStatus, Identity, ServiceStatus, SiteStatus, Status,
    ZoneStatus,
};
use crate::control::Current;
use crate::deployment::{Deployment, Watched};
use crate::panel::Opinion;
use crate::sites::Gauges;
use crate::{Control, Refusal, policy_status};

impl Control {
    pub(crate) async fn status(
        self: &Arc<Self>,
        who: Identity,
        only: Option<String>,
    ) -> Result<Status, Refusal> {
        let current = self.current().await?;
        let (is_whole, is_wanted) = (who.services.is_none(), current.sieve(who, only)?);
        let reload_error = self.reload_error.lock().await.clone().filter(|_| is_whole);
        let upstreams = self.dead_upstreams().await;
        self.blocking(move |control| {
            let (now, Current { deployment, drains, .. }) = (control.board.now(), &current);
            let settings: HashMap<_, _> =
                deployment.config.model.zones.iter().map(|it| (&*it.name, it)).collect();
            let keyrings = control.safe.keyrings.load();
            let zones =
                deployment.snapshot.catalog.zones().filter(|_| is_whole).map(|zone| ZoneStatus {
                    name: name::to_text(zone.apex().name()),
                    serial: zone.timers().map(|it| it.serial),
                    records: zone.records(),
                    signed: keyrings.contains_key(zone.apex().name()),
                    transfer: settings
                        .get(zone.apex().name())
                        .and_then(|it| control.transfer_status(it)),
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
                troubles: if is_whole {
                    [control.troubles(deployment), upstreams].concat()
                } else {
                    Vec::new()
                },
                process_id: std::process::id(),
                fleet: control.fleet.get().filter(|_| is_whole).map(|it| it.status(&current)),
                drained_sites: drains.sites.iter().cloned().collect(),
                zones,
                sites: if is_whole { control.sites(deployment) } else { Vec::new() },
                services: deployment
                    .services
                    .iter()
                    .filter(|it| is_wanted(&it.name))
                    .map(|it| service(it, &current, now))
                    .collect(),
            }
        })
        .await
    }

    pub(crate) fn troubles(&self, deployment: &Deployment) -> Vec<String> {
        let transfers =
            deployment.config.model.zones.iter().filter_map(|it| self.transfers.error(it));
        let zones = self.unsigned_zones(&deployment.config).into_iter().chain(transfers);
        zones.chain(self.history.trouble()).chain(self.loggers.troubles()).collect()
    }

    /// Those that have agents or figures.
    pub(crate) fn sites(&self, deployment: &Deployment) -> Vec<SiteStatus> {
        let sites = deployment
            .config
            .model
            .settings
            .sites
            .iter()
            .map(|it| (it.id, self.site_status(deployment, it)));
        let is_told = |(id, it): &(u32, SiteStatus)| {
            !it.agents.is_empty() || deployment.gauges.contains_key(id) || it.reflecting.is_some()
        };
        sites.filter(is_told).map(|it| it.1).collect()
    }

    pub(crate) fn site_status(&self, deployment: &Deployment, site: &Site) -> SiteStatus {
        let (gauges, director) = (deployment.gauges.get(&site.id), &deployment.snapshot.director);
        let post = director.as_ref().and_then(|it| it.posts.get(site.id as usize)?.as_ref());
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
            reflecting: post.map(|it| it.is_live.load(std::sync::atomic::Ordering::Relaxed)),
        }
    }
}

fn checks(watched: &Watched, endpoint: usize) -> Vec<CheckStatus> {
    let panels = watched.figures.panels(endpoint).zip(&watched.service.config.pool.checks);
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
        last_error: opinion.last_error.as_ref().map(|it| it.1.clone()),
        last_error_age_seconds: opinion.last_error.as_ref().map(|it| it.0.elapsed().as_secs_f64()),
    };
    opinions.map(describe).collect()
}

fn service(watched: &Watched, current: &Current, now: u64) -> ServiceStatus {
    let (config, tally) = (&watched.service.config, &watched.service.tally);
    let states = watched.states(&current.drains);
    let standings = standings(config, &states);
    let outlook = watched.service.outlook.load();
    let endpoints =
        config.pool.endpoints.iter().zip(states).enumerate().map(|(index, (endpoint, state))| {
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
