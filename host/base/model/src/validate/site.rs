//! The rules for sites and their agents.

use std::collections::HashSet;
use std::sync::Arc;

use super::scope::{Scope, Step};
use crate::constraints;
use crate::site::Site;

pub(super) fn check_all(root: &Scope, sites: &[Arc<Site>]) {
    let list = root.field("site");
    let mut by_id = Vec::from_iter(sites);
    by_id.sort_by_key(|site| site.id);
    if !by_id.iter().map(|site| site.id as usize).eq(0..sites.len()) {
        list.error("the sites' ids have a gap or a repeat", "number the sites from 0");
    }

    let mut names = HashSet::new();
    let mut keys = HashSet::new();
    for site in by_id {
        let scope = list.join(Step::Key(&site.name));
        if !names.insert(&site.name) {
            scope.error(format!("site \"{}\" is given twice", site.name), "remove one of them");
        }
        check_site(&scope, site);

        for (position, agent) in site.agents.iter().enumerate() {
            let scope = scope.field("agents").index(position);
            scope.values("machine", &agent.machine, constraints::ADDRESS);
            if !keys.insert(agent.key) {
                let fix = "give each agent a state directory of its own";
                scope.error("this key is listed twice", fix);
            }
        }
    }
}

fn check_site(scope: &Scope, site: &Site) {
    scope.value("name", &*site.name, constraints::LOWER_CASE);
    check_location(scope, site.location);
    scope.values("address", &site.address, constraints::HOST_IP);
    scope.values("reflector", &site.reflector, constraints::HOST_IP);
    scope.values("collector", &site.collector, constraints::HOST_IP);
    scope.values("max_bandwidth", &site.max_bandwidth, constraints::MAX_BANDWIDTH);

    let Some(collector) = site.collector else { return };
    if site.agents.is_empty() || site.reflector == Some(collector) {
        scope.error(
            "a `collector` must be a second address of an agent",
            "give the site `agents` and another `reflector`, or remove it",
        );
    }
    if site.reflector.is_some_and(|reflector| reflector.is_ipv4() != collector.is_ipv4()) {
        scope.error(
            "`collector` and `reflector` are in different address families",
            "make both IPv4, or both IPv6",
        );
    }
}

/// Checks the `location` of a site or a client rule.
pub(super) fn check_location(scope: &Scope, location: Option<[f64; 2]>) {
    if let Some([latitude, longitude]) = location {
        scope.value("location", &latitude, constraints::LATITUDE);
        scope.value("location", &longitude, constraints::LONGITUDE);
    }
}
