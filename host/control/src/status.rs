//! Describes the running server.

use std::sync::Arc;

use windrose_answer::Counters;
use windrose_config::Rule;
use windrose_dns::name;
use windrose_policy::{FaultKind, Role};
use windrose_steer::{Standing, standings};

use crate::api::{
    EndpointStatus, PolicyList, RuleStatus, ServicePolicies, ServiceStatus, Status, ZoneStatus,
};
use crate::control::Current;
use crate::deployment::Watched;
use crate::saved::Saved;
use crate::{Control, Refusal};

impl Control {
    pub(crate) async fn status(self: &Arc<Self>) -> Result<Status, Refusal> {
        let Current { deployment, saved } = self.current().await?;
        let reload_error = self.reload_error.lock().await.clone();
        self.blocking(move |control| {
            let now = control.board.now();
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
                drained_sites: saved.drained_sites.iter().cloned().collect(),
                zones,
                services: deployment.services.iter().map(|it| service(it, &saved, now)).collect(),
            }
        })
        .await
    }

    pub(crate) async fn policy_list(self: &Arc<Self>) -> Result<PolicyList, Refusal> {
        let Current { deployment, saved } = self.current().await?;
        self.blocking(move |control| {
            let now = control.board.now();
            PolicyList::new(
                deployment.services.iter().map(|it| policies(it, &saved, now)).collect(),
            )
        })
        .await
    }
}

fn service(watched: &Watched, saved: &Saved, now: u64) -> ServiceStatus {
    let (config, tally) = (&watched.service.config, &watched.service.tally);
    let states = watched.states(saved);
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
    let policies = policies(watched, saved, now);
    ServiceStatus { policies, fallback_answers: tally.fallbacks(), endpoints: endpoints.collect() }
}

fn policies(watched: &Watched, saved: &Saved, now: u64) -> ServicePolicies {
    let running = watched.service.policies();
    let [select, ttl] = Role::ALL.map(|role| {
        let (binding, file) = (running.binding(role), &watched.service.config.rules[role as usize]);
        let loaded = saved.loaded(&watched.name, role);
        RuleStatus {
            running: loaded.map_or(file.clone(), |it| Rule::Policy(it.choice.clone())).to_string(),
            file: loaded.map(|_| file.to_string()),
            policy: binding.map(|it| it.name().into()),
            sha256: binding.map(|it| it.module().digest()),
            faults: binding.map_or(0, |it| FaultKind::ALL.map(|kind| it.faults(kind)).iter().sum()),
            resting: binding.is_some_and(|it| it.is_resting(now)),
        }
    });
    ServicePolicies { name: watched.name.clone(), select, ttl }
}
