//! The rules for the forwarder.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use windrose_dns::name;

use super::scope::{Scope, Step};
use crate::forward::{CacheSettings, Forward};
use crate::server::Server;
use crate::settings::Settings;
use crate::{constraints, limits};

pub(super) fn check(root: &Scope, settings: &Settings) {
    let Some(forward) = &settings.forward else { return };
    let scope = root.field("forward");

    scope.values("hints", &forward.hints, constraints::WITH_PORT);
    scope.values("intercept", &forward.intercept, constraints::WITH_PORT);
    if forward.intercept.iter().any(|address| !address.ip().is_unspecified()) {
        scope.error(
            "`intercept` must use a wildcard address, as intercepted queries have any destination",
            "write `intercept` as \"0.0.0.0:PORT\" or \"[::]:PORT\"",
        );
    }

    check_routes(&scope, forward, &settings.server);
    for (position, network) in forward.allow.iter().enumerate() {
        if network.prefix_len() == 0 {
            let message = format!("{network} would make this an open resolver");
            scope.field("allow").index(position).error(message, "list your own networks");
        }
    }
    check_cache(&scope, &forward.cache);
}

fn check_routes(scope: &Scope, forward: &Forward, server: &Server) {
    if forward.routes.is_empty() && forward.intercept.is_empty() {
        scope.missing("upstreams", "[\"192.0.2.53\"]");
    }

    let domains = scope.field("domains");
    let mut seen = HashSet::new();
    for (position, (domain, upstreams)) in forward.routes.iter().enumerate() {
        let is_root = **domain == *name::ROOT;
        let route =
            if is_root { scope.field("upstreams") } else { domains.join(Step::Name(domain)) };
        scope.value("domains", domain, constraints::DOMAIN_NAME);

        if !seen.insert(domain) {
            domains.index(position).error(format!("{domain} is given twice"), "join them");
        } else if name::is_wildcard(domain) {
            let fix = "remove the `*`, as a domain includes every name below it";
            route.error(format!("the domain {domain} is a wildcard"), fix);
        } else {
            check_upstreams(&route, upstreams, server);
        }
    }
}

fn check_upstreams(list: &Scope, upstreams: &[SocketAddr], server: &Server) {
    if upstreams.is_empty() {
        list.error("the list of upstreams is empty", "add to it, or remove it");
    }

    for (position, &upstream) in upstreams.iter().enumerate() {
        let scope = list.index(position);
        if upstream.port() == 0 || upstream.ip().is_unspecified() {
            scope.error(
                format!("{upstream} cannot be queried"),
                "name a resolver's address and port",
            );
        } else if is_own_address(server, upstream) {
            scope.error(format!("{upstream} is this server itself"), "name a resolver");
        } else if position >= limits::UPSTREAMS {
            scope.error(
                format!("there are more than {} upstreams", limits::UPSTREAMS),
                "remove some",
            );
        }
    }
}

/// Returns whether a query to the address is known to reach the server.
fn is_own_address(server: &Server, address: SocketAddr) -> bool {
    server.listen.iter().chain(&server.public).any(|&own| {
        let is_via_loopback = own.ip().is_unspecified()
            && address.ip().is_loopback()
            && own.is_ipv4() == address.is_ipv4()
            && own.port() == address.port();
        own == address || is_via_loopback
    })
}

fn check_cache(scope: &Scope, cache: &CacheSettings) {
    for (key, bytes) in [("cache", cache.bytes), ("predict_memory", cache.predict_bytes)] {
        scope.value(key, &(bytes as u64), constraints::CACHE_BYTES);
    }

    let times = [
        ("max_ttl", cache.max_ttl),
        ("max_negative_ttl", cache.max_negative_ttl),
        ("stale", cache.stale),
    ];
    for (key, seconds) in times {
        scope.duration(key, Duration::from_secs(seconds.into()), constraints::CACHE_TIME);
    }
    scope.integer("budget", cache.budget, constraints::PREFETCH_BUDGET);
}
