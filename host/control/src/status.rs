//! Describes the running server.

use std::sync::Arc;

use windrose_answer::Counters;
use windrose_dns::name;
use windrose_steer::{Standing, standings};

use crate::api::{EndpointStatus, ServiceStatus, Status, ZoneStatus};
use crate::control::Current;
use crate::deployment::Watched;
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
                drained_sites: drains.sites.iter().cloned().collect(),
                zones,
                services: deployment.services.iter().map(|it| service(it, &current, now)).collect(),
            }
        })
        .await
    }
}

fn service(watched: &Watched, current: &Current, now: u64) -> ServiceStatus {
    let (config, tally) = (&watched.service.config, &watched.service.tally);
    let states = watched.states(&current.drains);
    let standings = standings(config, &states);
    let endpoints =
        config.endpoints.iter().zip(states).enumerate().map(|(index, (endpoint, state))| {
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
                error: watched.error(index),
                answers: tally.answers(index),
            }
        });
    let policies = policy_status::describe(watched, &current.rollouts, now);
    ServiceStatus { policies, fallback_answers: tally.fallbacks(), endpoints: endpoints.collect() }
}
