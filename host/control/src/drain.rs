//! Takes endpoints out of the answers, and puts them back.

use std::sync::Arc;

use windrose_config::Address;
use windrose_steer::{Standing, standings};

use crate::api::{Done, Drain};
use crate::control::{Current, not_found};
use crate::deployment::Watched;
use crate::saved::Saved;
use crate::{Control, Refusal};

/// What a request changes.
struct Change<'a> {
    subject: String,
    services: Vec<&'a Watched>,
    warning: Option<String>,
}

impl Control {
    pub(crate) async fn set_drained(
        self: &Arc<Self>,
        request: Drain,
        drained: bool,
    ) -> Result<Done, Refusal> {
        let _saving = self.saving.lock().await;
        let before = self.current().await?;
        let mut saved = (*before.saved).clone();
        let Change { subject, services, warning } = match request {
            Drain { service: Some(service), endpoint: Some(endpoint), site: None } => {
                change_endpoint(&before, &mut saved, &service, &endpoint, drained)?
            }
            Drain { service: None, endpoint: None, site: Some(site) } => {
                change_site(&before, &mut saved, &site, drained)?
            }
            _ => {
                return Err(Refusal::Invalid(
                    "name a service and an endpoint, or else a site".into(),
                ));
            }
        };
        let state = match (drained, saved == *before.saved) {
            (true, false) => "is drained",
            (true, true) => "was already drained",
            (false, false) => "is undrained",
            (false, true) => "was not drained",
        };
        let mut warnings = Vec::from_iter(warning);
        let publish = |saved: &Saved| {
            for watched in services {
                self.publish(watched, saved, None);
                let warning = drained.then(|| what_is_left(watched, saved)).flatten();
                warnings.extend(warning.map(|what| format!("{} {what}", watched.name)));
            }
        };
        self.commit(&before, saved, publish).await?;
        let message = format!("{subject} {state}");
        tracing::info!("{message}");
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Done { message, warnings })
    }
}

/// Says so if a service can answer with nothing that is up.
fn what_is_left(watched: &Watched, saved: &Saved) -> Option<&'static str> {
    let states = watched.states(saved);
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
    saved: &mut Saved,
    service: &str,
    endpoint: &str,
    drained: bool,
) -> Result<Change<'a>, Refusal> {
    let watched = current.service(service)?;
    let (name, endpoints) = (&watched.name, &watched.service.config.endpoints);
    let address = endpoint.parse::<Address>().ok();
    let found = endpoints.iter().find(|it| Some(&it.address) == address.as_ref());
    let address = address.map_or(endpoint.into(), |address| address.to_string());
    let drains = saved.drains.entry(name.clone()).or_default();
    // An endpoint that has left the file can still be undrained.
    if found.is_none() && (drained || !drains.contains(&address)) {
        let known: Vec<_> = endpoints.iter().take(20).map(|it| it.address.to_string()).collect();
        let known = known.join(", ") + if endpoints.len() > known.len() { ", …" } else { "" };
        return Err(Refusal::NotFound(format!(
            "{name} has no endpoint {endpoint:?}; it has {known}"
        )));
    }
    let subject = format!("{address} of {name}");
    _ = if drained { drains.insert(address) } else { drains.remove(&address) };
    saved.drains.retain(|_, drains| !drains.is_empty());
    let site = found.and_then(|it| it.site.as_ref()).map(|site| &site.name);
    let warning = site
        .filter(|&site| !drained && saved.drained_sites.contains(site))
        .map(|site| format!("its site is still drained; run `windrose undrain --site {site}`"));
    Ok(Change { subject, services: vec![watched], warning })
}

fn change_site<'a>(
    current: &'a Current,
    saved: &mut Saved,
    site: &str,
    drained: bool,
) -> Result<Change<'a>, Refusal> {
    let (name, deployment) = (site.trim().to_lowercase(), &current.deployment);
    let known = || deployment.config.sites.iter().map(|site| &site.name);
    if !known().any(|it| *it == name) && (drained || !saved.drained_sites.contains(&name)) {
        return Err(not_found("site", site, known()));
    }
    let is_there = |watched: &&Watched| {
        let mut sites = watched.service.config.endpoints.iter().filter_map(|it| it.site.as_ref());
        sites.any(|site| site.name == name)
    };
    let services = deployment.services.iter().filter(is_there).collect();
    let subject = format!("site {name}");
    _ = if drained { saved.drained_sites.insert(name) } else { saved.drained_sites.remove(&name) };
    Ok(Change { subject, services, warning: None })
}
