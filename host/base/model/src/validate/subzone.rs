//! The rules for subzones, and for the aliases that services have in them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use windrose_dns::name::{self, MAX_NAME};

use super::scope::{Scope, Step};
use super::zone::Apexes;
use crate::constraints;
use crate::model::Model;
use crate::pool::Endpoint;
use crate::service::Service;
use crate::subzone::Subzone;
use crate::zone::Zone;

/// The room that a subzone's name must leave for the longest label of a name server.
const HOST_LABEL_BYTES: usize = 36;

/// Checks the subzones, and returns those that are usable.
pub(super) fn check_all<'a>(
    root: &Scope,
    subzones: &'a [Subzone],
    zones: &[&Zone],
    apexes: &Apexes,
) -> Vec<&'a Subzone> {
    let mut seen = HashSet::new();
    let mut usable: Vec<&Subzone> = Vec::new();
    for (position, subzone) in subzones.iter().enumerate() {
        let apex = &subzone.name;
        let step = if seen.insert(apex) { Step::Name(apex) } else { Step::Index(position) };
        let scope = root.field("subzone").join(step);
        scope.value("name", apex, constraints::DOMAIN_NAME);
        scope.integer("ttl", subzone.ttl, constraints::TTL);

        let overlaps = |other: &&Subzone| {
            name::is_within(&other.name, apex) || name::is_within(apex, &other.name)
        };
        let is_too_long = apex.len() + HOST_LABEL_BYTES > MAX_NAME;
        if !apexes.cover(apex) || name::is_wildcard(apex) || is_too_long {
            let message = format!("{apex} is in none of the zones, or too long");
            scope.error(message, "name an unused subdomain of one");
        } else if usable.iter().any(overlaps)
            || zones.iter().any(|zone| name::is_within(&zone.name, apex))
        {
            let message = format!("{apex} overlaps another zone or subzone");
            scope.error(message, "name an unused subdomain");
        } else {
            usable.push(subzone);
        }
    }
    usable
}

/// Checks that each subzone has a service that lists its name servers.
pub(super) fn check_servers(root: &Scope, subzones: &[&Subzone], model: &Model) {
    let server = &model.settings.server;
    let has_only_addresses = |service: &Arc<Service>| {
        service.alias.is_none() && !service.pool.endpoints.iter().any(Endpoint::is_host)
    };

    for Subzone { name, servers, .. } in subzones {
        let scope = root.field("subzone").join(Step::Name(name));
        if !model.services.get(servers).is_some_and(has_only_addresses) {
            scope.error(
                format!("{servers} is not a service of IP addresses"),
                "add one without `via`, whose endpoints are the subzone's name servers",
            );
        } else if server.public.is_empty() && !server.listen.is_empty() {
            scope.error(
                "this server cannot tell whether it is one of the subzone's name servers",
                "give its addresses as `public` in [server]",
            );
        }
    }
}

/// Checks that a service is outside the subzones, and that its alias is in one.
pub(super) fn check_service(scope: &Scope, service: &Service, subzones: &[&Subzone]) {
    let name = &service.name;
    if let Some(subzone) = subzones.iter().find(|subzone| name::is_within(name, &subzone.name)) {
        let message = format!("the service {name} is inside the subzone {}", subzone.name);
        scope.error(message, "name it outside, and give it `via`");
    }

    if let Some(alias) = &service.alias
        && !subzones.iter().any(|subzone| subzone.alias_for(name).as_ref() == Some(alias))
    {
        let message = format!("{alias} is not the alias of {name} in any subzone");
        scope.field("via").error(message, "name a valid [[subzone]]");
    }
}

/// Checks that no two of the services have the same alias.
pub(super) fn check_unique_aliases<'a>(
    root: &Scope,
    services: impl Iterator<Item = &'a Arc<Service>>,
) {
    let mut owners = HashMap::new();
    for service in services {
        let Some(alias) = &service.alias else { continue };
        if let Some(first) = owners.insert(alias, service) {
            root.service(service).duplicate(
                &root.service(first),
                format!("two services have the alias {alias}"),
                "rename one of them",
            );
        }
    }
}
