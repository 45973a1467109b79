//! The rules for colouring, and for the spare addresses that it uses.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::scope::Scope;
use crate::address::Address;
use crate::colouring::Colouring;
use crate::constraints;
use crate::service::Service;
use crate::services::Services;

pub(super) fn check_settings(root: &Scope, colouring: &Colouring) {
    let scope = root.field("colouring");
    let Colouring { ttl, abandon, colour, quarantine, max_age, .. } = *colouring;
    let times = [
        ("ttl", ttl),
        ("abandon", abandon),
        ("colour", colour),
        ("quarantine", quarantine),
        ("max_age", max_age),
    ];
    for (key, time) in times {
        scope.duration(key, time, constraints::COLOURING_TIME);
    }
    scope.value("min_load", &colouring.min_load, constraints::COLOURING_MIN_LOAD);
    scope.integer("prefixes", colouring.prefixes, constraints::GROUPS);

    if ttl >= abandon || abandon >= colour {
        let [ttl, abandon, colour] = [ttl, abandon, colour].map(humantime::format_duration);
        scope.error(
            format!("`ttl` ({ttl}), `abandon` ({abandon}) and `colour` ({colour}) must each be longer than the one before"),
            "set all three",
        );
    }
}

/// Checks that a service can use the spare addresses that it has.
pub(super) fn check_service(scope: &Scope, service: &Service, colouring: &Colouring) {
    if !service.has_spares() {
        return;
    }

    if !service.pool.checks.iter().any(|check| check.method.protocol.measures_response_time()) {
        scope.error(
            format!("nothing would check the spare addresses of {}", service.name),
            "give it a `check` that connects to them, such as http or tcp",
        );
    }
    for endpoint in &service.pool.endpoints {
        if colouring.is_hierarchical && endpoint.spares.len() == 1 {
            scope.error(
                format!(
                    "one spare address of {} cannot split a set of resolvers",
                    endpoint.address
                ),
                "give it two or more",
            );
        }
    }
}

/// Checks that no spare address of the `services`, which are among `all`, has any other use.
pub(super) fn check_unique_spares<'a>(
    root: &Scope,
    all: &Services,
    services: impl Iterator<Item = &'a Arc<Service>> + Clone,
) {
    if !all.has_spares() {
        return;
    }

    let endpoints = services.clone().flat_map(|service| endpoint_ips(service));
    let mut taken: HashSet<_> = endpoints.filter(|&ip| all.spare_count(ip) > 0).collect();
    for service in services {
        for endpoint in &service.pool.endpoints {
            if let Some(spare) = endpoint.spares.iter().find(|&&spare| !taken.insert(spare)) {
                root.service(service).error(
                    format!("the spare address {spare} is also an endpoint or another spare"),
                    "list it once, as its visitors must all come from its lease",
                );
            }
        }
    }
}

/// Returns whether a service that changed between `before` and `after` may have given a spare
/// address a second use. It visits no other service.
pub(super) fn may_share_spares(service: &Service, before: &Services, after: &Services) -> bool {
    service.spares().any(|spare| before.spare_count(spare) == 0 || after.spare_count(spare) > 1)
        || endpoint_ips(service).any(|ip| after.spare_count(ip) > 0)
}

fn endpoint_ips(service: &Service) -> impl Iterator<Item = IpAddr> {
    service.pool.endpoints.iter().filter_map(|endpoint| match endpoint.address {
        Address::Ip(ip) => Some(ip),
        Address::Host(_) => None,
    })
}
