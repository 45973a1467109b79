//! The rules for what is configured about clients: their networks and their demand.

use std::collections::HashMap;

use super::scope::Scope;
use super::site::check_location;
use crate::client::{ClientRule, ProbeMode};
use crate::constraints;
use crate::demand::Demand;

pub(super) fn check_all(root: &Scope, rules: &[ClientRule], site_count: usize, is_probing: bool) {
    let list = root.field("client");
    let mut positions = HashMap::new();
    for (position, rule) in rules.iter().enumerate() {
        let scope = list.index(position);
        check_rule(&scope, rule, site_count);

        if !is_probing && rule.probe.is_some_and(|mode| mode != ProbeMode::Never) {
            let fix = "set active = true in [latency]";
            scope.field("probe").warn("nothing is probed while probing is off", fix);
        }
        for network in &rule.networks {
            if let Some(first) = positions.insert(network, position) {
                scope.duplicate(
                    &list.index(first),
                    format!("{network} is listed twice"),
                    "join them",
                );
            }
        }
    }
}

fn check_rule(scope: &Scope, rule: &ClientRule, site_count: usize) {
    scope.non_empty("network", &rule.networks, "add to it, or remove it");

    let check_site_id = |key, id: u32| {
        if id as usize >= site_count {
            scope
                .field(key)
                .error(format!("there is no site with the id {id}"), "name one that exists");
        }
    };
    for &(site, rtt) in &rule.latency {
        check_site_id("latency", site);
        scope.duration("latency", rtt, constraints::CLIENT_RTT);
    }
    if let Some(site) = rule.site {
        check_site_id("site", site);
    }

    check_location(scope, rule.location);
    scope.values("country", &rule.country, constraints::COUNTRY);
    if let Some(code) = rule.continent
        && !constraints::CONTINENTS.iter().any(|known| known.as_bytes() == code)
    {
        let expected = format!("one of {}", constraints::CONTINENTS.join(", "));
        scope.invalid("continent", &String::from_utf8_lossy(&code), &expected);
    }
    if let Some(asn) = rule.asn {
        scope.integer("asn", asn, constraints::ASN);
    }
}

pub(super) fn check_demand(root: &Scope, demand: &Demand) {
    let scope = root.field("demand");
    scope.duration("window", demand.window, constraints::DEMAND_WINDOW);
    scope.duration("session", demand.session, constraints::DEMAND_SESSION);
    scope.value("alarm", &demand.alarm, constraints::DEMAND_ALARM);
    scope.integer("groups", demand.groups, constraints::DEMAND_GROUPS);
}
