//! Sums up what is wrong, in a size that does not grow with the configuration.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use windrose_answer::Counters;
use windrose_policy::Role;
use windrose_steer::{Decider, EndpointState, Standing, standings};

use crate::api::{
    Condition, EndpointOut, EndpointShare, FleetStatus, Identity, Overview, OverviewQuery,
    ServiceSummary, SiteSummary,
};
use crate::control::{Current, lock};
use crate::deployment::Watched;
use crate::{Control, Refusal, policy_status};

const TROUBLES: usize = 20;
const SERVICES: usize = 50;
const ENDPOINTS: usize = 10;

impl Control {
    pub(crate) async fn overview(
        self: &Arc<Self>,
        who: Identity,
        query: OverviewQuery,
    ) -> Result<Overview, Refusal> {
        let (current, reload_error) =
            (self.current().await?, self.reload_error.lock().await.clone());
        let upstreams = self.dead_upstreams().await;
        self.blocking(move |control| {
            let (now, Current { deployment, drains, .. }) = (control.board.now(), &current);
            let (mut conditions, mut by_site) =
                (BTreeMap::new(), HashMap::<_, (usize, usize)>::new());
            let judge = |watched: &Watched| {
                let states = watched.states(drains);
                for (endpoint, state) in watched.service.config.pool.endpoints.iter().zip(&states) {
                    let (all, up) =
                        by_site.entry(endpoint.site.as_ref().map(|it| it.id)).or_default();
                    (*all, *up) = (*all + 1, *up + usize::from(state.up));
                }
                let condition = condition(watched, &states, now);
                *conditions.entry(condition).or_default() += 1;
                condition
            };
            let mut visible: Vec<_> =
                deployment.services.iter().filter(|it| who.may_see(&it.name)).collect();
            visible.sort_by_key(|it| &it.name);
            let judged = visible.iter().copied().map(judge).zip(&visible);
            let mut troubles: Vec<_> = judged.filter(|it| it.0 != Condition::Healthy).collect();
            troubles.sort_by_key(|it| it.0);
            let filter = query.filter.unwrap_or_default().trim().to_lowercase();
            let matching = || visible.iter().filter(|it| it.name.contains(&filter));

            let is_whole = who.services.is_none();
            let sites = deployment
                .config
                .model
                .settings
                .sites
                .iter()
                .filter(|it| is_whole || by_site.contains_key(&Some(it.id)));
            let sites = sites.map(|site| {
                let (endpoints, up) = by_site.get(&Some(site.id)).copied().unwrap_or_default();
                let (status, drained) =
                    (control.site_status(deployment, site), drains.sites.contains(&site.name));
                SiteSummary {
                    status,
                    drained,
                    endpoints,
                    up,
                    can_fetch: control.can_fetch_from(site),
                }
            });
            let sites: Vec<_> = sites.collect();
            let fleet = control.fleet.get().filter(|_| is_whole).map(|it| it.status(&current));
            Overview {
                version: env!("CARGO_PKG_VERSION").into(),
                uptime_seconds: now as f64 / 1000.0,
                queries: match is_whole {
                    true => control.board.total(Counters::queries),
                    false => visible.iter().map(|it| it.service.tally.replies()).sum(),
                },
                alerts: if is_whole {
                    [
                        alerts(reload_error, &sites, fleet.as_ref()),
                        control.troubles(deployment),
                        upstreams,
                    ]
                    .concat()
                } else {
                    Vec::new()
                },
                conditions,
                troubles: troubles
                    .iter()
                    .take(TROUBLES)
                    .map(|it| summary(it.1, &current, now))
                    .collect(),
                matching: matching().count(),
                services: matching()
                    .skip(query.skip)
                    .take(SERVICES)
                    .map(|it| summary(it, &current, now))
                    .collect(),
                sites,
                fleet,
            }
        })
        .await
    }
}

fn alerts(
    reload_error: Option<String>,
    sites: &[SiteSummary],
    fleet: Option<&FleetStatus>,
) -> Vec<String> {
    let mut alerts =
        Vec::from_iter(reload_error.map(|it| format!("the last reload was refused: {it}")));
    alerts.extend(
        fleet
            .and_then(|it| it.cut_off.as_ref())
            .map(|it| format!("this node is cut off from the fleet: {it}")),
    );
    for node in fleet.iter().flat_map(|it| &it.nodes) {
        let name = &node.name;
        alerts.extend((!node.live).then(|| format!("node {name} is not heard")));
        alerts.extend(
            node.trouble.iter().filter(|_| node.live).map(|it| format!("node {name}: {it}")),
        );
    }
    // In a fleet, an agent may well be linked to other nodes only.
    for SiteSummary { status, .. } in sites.iter().filter(|_| fleet.is_none()) {
        let lost = status.agents.iter().filter(|it| !it.linked);
        alerts.extend(
            lost.map(|it| format!("agent {:.8} of site {} is not linked", it.key, status.name)),
        );
    }
    alerts
}

fn condition(watched: &Watched, states: &[EndpointState], now: u64) -> Condition {
    let regular = || {
        watched
            .service
            .config
            .pool
            .endpoints
            .iter()
            .zip(states)
            .filter(|it| !it.0.fallback)
            .map(|it| it.1)
    };
    if !regular().any(|it| it.up && !it.drained) {
        Condition::Down
    } else if regular().any(|it| !it.up && !it.drained) || fault(watched, now).is_some() {
        Condition::Degraded
    } else if regular().any(|it| it.drained) {
        Condition::Drained
    } else {
        Condition::Healthy
    }
}

fn fault(watched: &Watched, now: u64) -> Option<String> {
    let policies = watched.service.policies();
    let resting =
        policies.live.iter().filter_map(Decider::binding).find(|it| it.is_resting(now))?;
    Some(format!("{}: {}", resting.name(), resting.last_fault().unwrap_or_default()))
}

fn summary(watched: &Watched, current: &Current, now: u64) -> ServiceSummary {
    let (config, tally, states) =
        (&watched.service.config, &watched.service.tally, watched.states(&current.drains));
    let place = |index: usize| {
        let endpoint = &config.pool.endpoints[index];
        (endpoint.address.to_string(), endpoint.site.as_ref().map(|it| it.name.clone()))
    };
    let regular = || (0..states.len()).filter(|&it| !config.pool.endpoints[it].fallback);
    let is_out = |&index: &usize| !states[index].up || states[index].drained;
    let out = regular().filter(is_out).take(ENDPOINTS).map(|index| {
        let (address, site) = place(index);
        EndpointOut { address, site, drained: states[index].drained, error: watched.error(index) }
    });

    let change = lock(&watched.course).change.clone();
    let since = |index: usize| {
        tally.answers(index).saturating_sub(change.as_ref().map_or(0, |it| it.1[index]))
    };
    let eligible =
        standings(config, &states).into_iter().enumerate().filter(|it| it.1 == Standing::Eligible);
    let mut answers: Vec<_> = eligible.map(|(index, _)| (since(index), index)).collect();
    answers.sort_by_key(|it| std::cmp::Reverse(it.0));
    let total: u64 = answers.iter().map(|it| it.0).sum();
    let shares = answers.into_iter().take(ENDPOINTS).map(|(count, index)| {
        let (address, site) = place(index);
        EndpointShare { address, site, share: policy_status::ratio(count, total) }
    });
    let policies = watched.service.policies();
    ServiceSummary {
        name: watched.name.clone(),
        condition: condition(watched, &states, now),
        select: policies
            .live(Role::Select)
            .binding()
            .map(|it| it.name().into())
            .unwrap_or_default(),
        is_on_trial: Role::ALL.into_iter().any(|it| policies.trial(it).is_some()),
        fault: fault(watched, now),
        endpoints: regular().count(),
        in_service: regular().filter(|it| !is_out(it)).count(),
        replies: tally.replies(),
        out: out.collect(),
        changed: change.as_ref().map(|it| it.0),
        shares: shares.collect(),
    }
}
