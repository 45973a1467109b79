//! Works out what a drain request names, and what the operator should be warned of.

use windrose_api::{ControlError, Drain};
use windrose_model::Address;
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_state::{DrainTarget, Drains};
use windrose_steer::{Eligibility, endpoint_eligibility};

/// How many of a service's endpoints an error lists.
const LISTED_ENDPOINTS: usize = 20;

/// Returns what a request names. What has left the configuration can still be undrained.
pub(crate) fn find_target(
    request: &Drain,
    is_drain: bool,
    deployment: &Deployment,
    drains: &Drains,
) -> Result<DrainTarget, ControlError> {
    let lifts_a_drain = |target: &DrainTarget| !is_drain && drains.contains(target);
    match (&request.service, &request.endpoint, &request.site) {
        (Some(service), Some(endpoint), None) => {
            let service = deployment.find_service(service)?;
            let address = endpoint.parse::<Address>().ok();
            let text = address.as_ref().map_or(endpoint.clone(), Address::to_string);
            let target = DrainTarget::endpoint(&service.name, &text);

            let mut endpoints = service.config().pool.endpoints.iter();
            let exists = endpoints.any(|endpoint| Some(&endpoint.address) == address.as_ref());
            if exists || lifts_a_drain(&target) {
                return Ok(target);
            }
            Err(unknown_endpoint(service, endpoint))
        }
        (None, None, Some(site)) => {
            let target = DrainTarget::site(&site.trim().to_lowercase());
            let settings = deployment.settings();
            if settings.site(target.name()).is_some() || lifts_a_drain(&target) {
                return Ok(target);
            }
            Err(ControlError::unknown("site", site, settings.sites.iter().map(|site| &site.name)))
        }
        _ => Err(ControlError::invalid("name a service and an endpoint, or else a site")),
    }
}

/// Returns a warning for each service that a drain has left with no endpoint that is up.
pub(crate) fn drain_warnings(target: &DrainTarget, deployment: &Deployment) -> Vec<String> {
    if let Some(service) = target.service() {
        return deployment
            .service_named(service)
            .and_then(|found| outage(found))
            .into_iter()
            .collect();
    }

    let at_site = deployment.services.iter().filter(|service| {
        let endpoints = service.config().pool.endpoints.iter();
        endpoints
            .filter_map(|endpoint| endpoint.site.as_ref())
            .any(|site| site.name == target.name())
    });
    at_site.filter_map(|service| outage(service)).collect()
}

/// Returns a warning if an undrained endpoint stays out because of its site.
pub(crate) fn undrain_warning(
    target: &DrainTarget,
    deployment: &Deployment,
    drains: &Drains,
) -> Option<String> {
    let endpoints = &deployment.service_named(target.service()?)?.config().pool.endpoints;
    let endpoint =
        endpoints.iter().find(|endpoint| endpoint.address.to_string() == target.name())?;
    let site = &endpoint.site.as_ref()?.name;
    let warning = || format!("its site is still drained; run `windrose undrain --site {site}`");
    drains.sites.contains(site).then(warning)
}

fn outage(service: &ServiceRuntime) -> Option<String> {
    let states = service.states();
    let eligibility = endpoint_eligibility(service.config(), &states);
    let eligible =
        states.iter().zip(eligibility).filter(|(_, found)| *found == Eligibility::Eligible);
    let is_any_up = eligible.map(|(state, _)| state.up).max();

    let problem = match is_any_up {
        Some(true) => return None,
        Some(false) => "has no live endpoint left, and answers with ones that are down",
        None => "has no endpoint left, and answers SERVFAIL",
    };
    Some(format!("{} {problem}", service.name))
}

fn unknown_endpoint(service: &ServiceRuntime, endpoint: &str) -> ControlError {
    let endpoints = &service.config().pool.endpoints;
    let listed = endpoints.iter().take(LISTED_ENDPOINTS);
    let mut known: Vec<_> = listed.map(|endpoint| endpoint.address.to_string()).collect();
    if endpoints.len() > LISTED_ENDPOINTS {
        known.push("…".into());
    }
    let name = &service.name;
    ControlError::NotFound(format!(
        "{name} has no endpoint {endpoint:?}; it has {}",
        known.join(", ")
    ))
}
