//! Takes endpoints out of the answers, and puts them back.

use std::sync::Arc;

use windrose_model::Address;
use windrose_steer::{Standing, standings};

use crate::api::{Done, Drain};
use crate::control::{Current, not_found};
use crate::deployment::Watched;
use crate::drains::{Drains, Target};
use crate::{Control, Refusal};

/// What a request changes.
struct Change<'a> {
    subject: String,
    target: Target,
    services: Vec<&'a Watched>,
    warning: Option<String>,
}

impl Control {
    pub(crate) async fn set_drained(
        self: &Arc<Self>,
        request: Drain,
        drained: bool,
        by: &str,
    ) -> Result<Done, Refusal> {
        let draining = self.draining.lock().await;
        let before = self.current().await?;
        let mut drains = (*before.drains).clone();
        let Change { subject, target, services, warning } = match request {
            Drain { service: Some(service), endpoint: Some(endpoint), site: None, .. } => {
                change_endpoint(&before, &drains, &service, &endpoint, drained)?
            }
            Drain { service: None, endpoint: None, site: Some(site), .. } => {
                change_site(&before, &drains, &site, drained)?
            }
            _ => {
                return Err(Refusal::Invalid(
                    "name a service and an endpoint, or else a site".into(),
                ));
            }
        };
        drains.set(&target, drained);
        let state = match (drained, drains == *before.drains) {
            (true, false) => "is drained",
            (true, true) => "was already drained",
            (false, false) => "is undrained",
            (false, true) => "was not drained",
        };
        self.fleet.get().into_iter().for_each(|it| drains.mark(&target, &it.broker.node, drained));
        let mut warnings = Vec::from_iter(warning);
        // It goes on disk first, and only then in force.
        let drains = Arc::new(drains);
        if drains != before.drains {
            let drains = Arc::clone(&drains);
            self.blocking(move |control| control.store.write(&*drains)).await??;
        }
        let mut current = self.current.lock().await;
        for watched in services {
            self.publish(watched, &drains, None);
            let warning = drained.then(|| what_is_left(watched, &drains)).flatten();
            warnings.extend(warning.map(|what| format!("{} {what}", watched.name)));
        }
        current.as_mut().ok_or(Refusal::Starting)?.drains = Arc::clone(&drains);
        drop((current, draining));
        if before.drains.holds(&target) != drained {
            self.history.note(Self::drain_event(&target, drained, by));
        }
        if let Some(fleet) = self.fleet.get() {
            warnings.extend(fleet.announce_drain(target, &drains).await);
        }
        let message = format!("{subject} {state}");
        tracing::info!("{message}");
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Done { message, warnings })
    }
}

/// Says so if a service can answer with nothing that is up.
fn what_is_left(watched: &Watched, drains: &Drains) -> Option<&'static str> {
    let states = watched.states(drains);
    let standings = standings(&watched.service.config, &states);
    let eligible = || states.iter().zip(&standings).filter(|(_, it)| **it == Standing::Eligible);
    match eligible().next() {
        None => Some("has no endpoint left, and answers SERVFAIL"),
        Some(_) if eligible().any(|(state, _)| state.up) => None,
        Some(_) => Some("has no live endpoint left, and answers with ones that are down"),
    }
}

fn change_endpoint<'a>(
    current: &'a Current,
    drains: &Drains,
    service: &str,
    endpoint: &str,
    drained: bool,
) -> Result<Change<'a>, Refusal> {
    let watched = current.service(service)?;
    let (name, endpoints) = (&watched.name, &watched.service.config.pool.endpoints);
    let address = endpoint.parse::<Address>().ok();
    let found = endpoints.iter().find(|it| Some(&it.address) == address.as_ref());
    let address = address.map_or(endpoint.into(), |address| address.to_string());
    // An endpoint that has left the file can still be undrained.
    if found.is_none() && (drained || !drains.holds(&(name.clone(), address.clone()))) {
        let known: Vec<_> = endpoints.iter().take(20).map(|it| it.address.to_string()).collect();
        let known = known.join(", ") + if endpoints.len() > known.len() { ", …" } else { "" };
        return Err(Refusal::NotFound(format!(
            "{name} has no endpoint {endpoint:?}; it has {known}"
        )));
    }
    let subject = format!("{address} of {name}");
    let site = found.and_then(|it| it.site.as_ref()).map(|site| &site.name);
    let warning = site
        .filter(|&site| !drained && drains.sites.contains(site))
        .map(|site| format!("its site is still drained; run `windrose undrain --site {site}`"));
    Ok(Change { subject, target: (name.clone(), address), services: vec![watched], warning })
}

fn change_site<'a>(
    current: &'a Current,
    drains: &Drains,
    site: &str,
    drained: bool,
) -> Result<Change<'a>, Refusal> {
    let (name, deployment) = (site.trim().to_lowercase(), &current.deployment);
    let known = || deployment.config.model.settings.sites.iter().map(|site| &site.name);
    if !known().any(|it| *it == name) && (drained || !drains.sites.contains(&name)) {
        return Err(not_found("site", site, known()));
    }
    let is_there = |watched: &&Watched| {
        let mut sites =
            watched.service.config.pool.endpoints.iter().filter_map(|it| it.site.as_ref());
        sites.any(|site| site.name == name)
    };
    let services = deployment.services.iter().filter(is_there).collect();
    let subject = format!("site {name}");
    Ok(Change { subject, target: (String::new(), name), services, warning: None })
}
