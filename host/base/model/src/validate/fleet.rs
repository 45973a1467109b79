//! The rules for a fleet and its partitions.

use std::collections::HashSet;

use super::scope::{Scope, Step};
use crate::constraints;
use crate::fleet::Fleet;
use crate::settings::Settings;
use crate::zone::Zone;

pub(super) fn check(root: &Scope, settings: &Settings) {
    check_partitions(&root.field("partition"), settings);

    let Some(fleet) = &settings.fleet else { return };
    check_fleet(&root.field("fleet"), fleet, settings);
    for site in settings.sites.iter().filter(|site| !site.is_in_fleet) {
        let scope = root.field("site").join(Step::Key(&site.name));
        scope.error("the site is not marked as part of the fleet", "set `is_in_fleet`");
    }
}

/// Checks that a fleet with a signed zone has a secret with which to share the zone's keys.
pub(super) fn check_secret(root: &Scope, settings: &Settings, zones: &[&Zone]) {
    let lacks_secret = settings.fleet.as_ref().is_some_and(|fleet| fleet.secret.is_none());
    if lacks_secret && zones.iter().any(|zone| zone.is_signed) {
        root.field("fleet").missing(
            "secret",
            "{ file = \"secrets/fleet\" }, the same on all nodes, for them to share the keys of signed zones",
        );
    }
}

fn check_fleet(scope: &Scope, fleet: &Fleet, settings: &Settings) {
    let broker = &fleet.broker;
    scope.non_empty("nats", &broker.urls, "add the URL of a NATS server");
    for url in &broker.urls {
        // A URL with a login in it must not be printed.
        scope.secret("nats", url.as_str(), constraints::NATS_URL);
    }
    scope.value("node", &*broker.node, constraints::FLEET_NAME);
    scope.value("name", &*broker.fleet, constraints::FLEET_NAME);

    if let Some(replicas) = fleet.replicas {
        scope.integer("replicas", replicas, constraints::REPLICAS);
    }
    if let Some(storage) = &fleet.storage {
        scope.value("storage", storage, constraints::FLEET_STORAGE);
    }
    scope.duration("proxy_timeout", fleet.proxy_timeout, constraints::PROXY_TIMEOUT);
    if let Some(secret) = &fleet.secret {
        scope.secret("secret", &secret.0[..], constraints::FLEET_SECRET);
    }

    let Some(name) = &fleet.partition else { return };
    scope.value("partition", name.as_str(), constraints::FLEET_NAME);

    // A node may name its partition before a push has brought any.
    let partitions = &settings.partitions;
    if !partitions.is_empty() && !partitions.iter().any(|partition| partition.name == *name) {
        scope.field("partition").error(
            format!("there is no partition named \"{name}\""),
            "add a [[partition]] with that name",
        );
    } else if settings.server.public.is_empty() {
        scope.field("partition").error(
            "other nodes cannot tell where to send this partition's queries",
            "give this server's address as `public` in [server]",
        );
    }
}

fn check_partitions(list: &Scope, settings: &Settings) {
    let mut names = HashSet::new();
    let mut networks = HashSet::new();
    for (position, partition) in settings.partitions.iter().enumerate() {
        let scope = list.index(position);
        scope.value("name", &*partition.name, constraints::FLEET_NAME);
        scope.non_empty("networks", &partition.networks, "add to it, or remove it");

        for (position, network) in partition.networks.iter().enumerate() {
            let scope = scope.field("networks").index(position);
            let group_prefix = if network.address().is_ipv4() { 24 } else { 48 };
            if network.prefix_len() > group_prefix {
                let message = format!("{network} would split a client group");
                scope.error(message, "write a /24 or a /48, or a shorter prefix");
            } else if !networks.insert(network) {
                scope.error(format!("{network} is listed twice"), "keep it in one partition");
            }
        }

        if !names.insert(&partition.name) {
            let message = format!("partition \"{}\" is given twice", partition.name);
            scope.error(message, "join their networks");
        } else if settings.fleet.is_none() {
            scope.warn("a partition has no effect outside a fleet", "add [fleet], or remove it");
        }
    }
}
